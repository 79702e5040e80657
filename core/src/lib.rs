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
pub use solution::{Candidate, Expansion, Solution, solve};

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

// TEMPORARY
pub fn tune(name: &str, default: f64) -> f64 {
    static T: std::sync::OnceLock<Vec<(String, f64)>> = std::sync::OnceLock::new();
    let t = T.get_or_init(|| {
        std::env::vars()
            .filter_map(|(k, v)| Some((k.strip_prefix("QT_")?.to_owned(), v.parse().ok()?)))
            .collect()
    });
    t.iter().find(|(k, _)| k == name).map_or(default, |x| x.1)
}
