//! Running plans, and explaining them.

pub mod attempt;
mod execution;
mod explain;
mod states;
mod trial;
pub mod watch;

pub use attempt::{Ended, Purpose};
pub use {execution::*, explain::*, states::*, trial::*, watch::*};
