//! Running plans, and explaining them.

pub mod attempt;
pub mod explain;
pub mod explain_format;
pub mod trial;
