//! Reads, builds and changes query trees before they are planned.
//!
//! The functions that change a node are meant for a copy of the statement, which no one else has.

pub mod build;
pub mod catalog;
pub mod edit;
pub mod permissions;
pub mod read;
pub mod snapshot;
