//! Chooses the orders that PostgreSQL gets to build.

pub mod affinity;
pub mod candidates;
pub mod first_rows;
pub mod forced;
pub mod lookup;
pub mod pinned;
pub mod variation;
