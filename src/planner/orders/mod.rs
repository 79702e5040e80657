//! Chooses the orders that PostgreSQL gets to build.

mod affinity;
pub mod candidates;
mod every_join;
mod first_rows;
pub mod forced;
mod lookup;
mod pinned;
mod variation;

pub use {candidates::*, every_join::*, forced::*, lookup::*, pinned::*, variation::*};
