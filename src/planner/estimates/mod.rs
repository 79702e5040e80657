//! Checks doubtful estimates against the data, and hedges those that it cannot check.

pub mod checks;
pub mod correction;
pub mod empty_tables;
mod filters;
mod guesses;
pub mod hedges;
mod matches;
mod probes;
pub mod unmatched;
