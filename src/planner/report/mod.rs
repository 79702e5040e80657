//! Tells what the searches did: to EXPLAIN, and to `qjoin.graph`.

mod layout;
mod outcome;
mod used_order;

pub use {layout::*, outcome::*, used_order::*};
