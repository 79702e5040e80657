//! Checks doubtful estimates against the data.

mod checks;
mod correction;
pub mod empty_tables;
mod filters;
mod guesses;
mod probes;

pub use {checks::*, correction::*};
