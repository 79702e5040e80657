//! Tells what the searches did: to EXPLAIN, and to `qjoin.graph`.

pub mod layout;
pub mod outcome;
pub mod used_order;
