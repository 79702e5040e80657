//! Other plans for a statement: what can be tried, how it is planned, and what a run teaches.
//!
//! `qjoin.tune`, rescue and automatic tuning only decide when each gets a turn.

pub mod entrants;
pub mod feedback;
pub mod kinds;
pub mod neighbours;
pub mod running;
pub mod source;
#[allow(unsafe_code)]
pub mod subject;
