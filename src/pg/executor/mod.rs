//! Running plans, and explaining them.

pub mod attempt;
pub mod execution;
pub mod explain;
pub mod explain_format;
pub mod trial;
pub mod watch;
