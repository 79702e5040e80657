//! Reads a table's rows while a statement is planned.
//!
//! It pins pages and tests visibility itself, so it takes no lock, not even a predicate lock, and
//! prunes nothing. Every page counts against a limit, whether or not it holds a live row.

pub mod harmless;
pub mod heap;
pub mod index;
mod page;
pub mod source;
