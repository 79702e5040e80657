//! Checks doubtful estimates against the data.

pub mod checks;
pub mod correction;
pub mod empty_tables;
pub mod filters;
pub mod guesses;
pub mod probes;
