//! Running plans, and explaining them.

pub mod attempt;
pub mod execution;
pub mod explain;
pub mod meter;
mod read_only;
pub mod states;
pub mod trial;
pub mod watch;
