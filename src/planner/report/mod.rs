//! Tells what the searches did: to EXPLAIN, and to `qjoin.graph`.

pub mod layout;
pub mod outcome;
mod section;
pub mod used_order;
