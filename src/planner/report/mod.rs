//! Tells what the searches did: to EXPLAIN, and to `qjoin.graph`.

pub mod capture;
pub mod layout;
pub mod outcome;
pub mod pin_use;
pub mod used_order;
