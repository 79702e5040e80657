//! Chooses the orders that PostgreSQL gets to build.

mod affinity;
pub mod candidates;
mod first_rows;
pub mod forced;
pub mod pinned;
pub mod variation;
