//! Join ordering as higher-order binary optimisation, without PostgreSQL.
//!
//! A [`graph::Graph`] compiles to a [`model::Model`]: the rule for every coefficient of the HUBO.
//! [`search`] minimises it without listing its terms. [`paper`] lists them, as a
//! [`polynomial::Polynomial`]. [`solve`] chooses between the two.

#![forbid(unsafe_code)]

mod error;
pub mod graph;
mod host;
pub mod model;
pub mod options;
pub mod order;
pub mod paper;
pub mod polynomial;
pub mod sample;
pub mod schedule;
pub mod search;
pub mod set;
mod solution;
mod solver;
pub mod table;

pub use error::{Error, Result};
pub use graph::{Graph, JoinKind, Scan};
pub use host::{Host, Standalone};
pub use model::{Model, PENALTY, Part};
pub use options::{CostModel, Formulation, Options, Solver, TreeShape};
pub use order::Order;
pub use solution::{Candidate, Expansion, PRECISION_NOTE, Solution};
pub use solver::solve;
