//! Join ordering as higher-order binary optimisation (HUBO), without PostgreSQL.
//!
//! A [`graph::Graph`] describes a query, and compiles to a [`model::Model`], which can price any
//! join. "The paper" writes those prices as the coefficients of a polynomial: see `docs/paper.md`.
//! [`search`] minimises that polynomial without listing its terms, and is what the planner normally
//! uses. [`paper`] does list them, as a [`polynomial::Polynomial`]. [`solve`] chooses between the two.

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
pub mod record;
pub mod sample;
pub mod schedule;
pub mod search;
pub mod set;
mod solution;
mod solver;

// The names that most callers need. Everything else is imported from its module.
pub use error::{Error, Result};
pub use graph::{Graph, JoinKind, Scan};
pub use host::{Host, Standalone};
pub use model::{Model, PENALTY, Part};
pub use options::{CostModel, Formulation, Options, Solver, TreeShape};
pub use order::Order;
pub use solution::{Candidate, Expansion, PRECISION_NOTE, Solution};
pub use solver::solve;
