//! Checks doubtful estimates against the data.
//!
//! `checks.rs` is in charge. It asks `guesses.rs` which tables are in doubt, has `filters.rs` count their rows, and
//! has `count.rs` pass the result on to the planner. `probes.rs` does the same for joins.

pub mod checks;
pub mod correction;
pub mod count;
pub mod empty_tables;
pub mod filters;
pub mod guesses;
pub mod probes;
pub mod risk;
