//! Checks doubtful estimates against the data.

pub mod checks;
pub mod correction;
pub mod empty_tables;
mod filters;
mod guesses;
mod probes;
