//! Running plans, and explaining them.

pub mod explain;
pub mod explain_format;
pub mod subtransaction;
pub mod trial;
