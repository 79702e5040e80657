//! Checks doubtful estimates against the data, and hedges those that it cannot check.

pub mod checks;
pub mod correction;
mod guesses;
pub mod empty_tables;
mod filters;
pub mod hedges;
mod matches;
mod probes;
pub mod unmatched;
