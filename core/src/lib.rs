//! Join ordering as higher-order binary optimisation, without PostgreSQL.
//!
//! A [`graph::Graph`] compiles to a [`model::Model`]: the rule for every coefficient of the HUBO.
//! [`search`] minimises it without listing its terms. [`paper`] lists them, as a
//! [`polynomial::Polynomial`]. [`solve`] chooses between the two.

#![forbid(unsafe_code)]

mod error;
pub mod graph;
pub mod model;
pub mod options;
pub mod order;
pub mod paper;
pub mod polynomial;
pub mod search;
pub mod set;
mod solution;

pub use error::{Error, Result};
pub use solution::{Candidate, Expansion, PRECISION_NOTE, Solution, solve};

/// What long work needs from the program it runs in.
pub trait Host {
    /// Called every millisecond or so, on the calling thread only. It cancels by unwinding.
    fn poll(&self) {}

    /// Runs `spawn`, which starts threads. They inherit whatever is set up around the call.
    fn around_spawn(&self, spawn: &mut dyn FnMut()) {
        spawn();
    }
}

/// A host that never cancels.
pub struct Standalone;

impl Host for Standalone {}
