//! What solving a model reports.

use crate::options::{Choice, Formulation, Solver};
use crate::order::Order;

pub const PRECISION_NOTE: &str =
    "the coefficients span too wide a range for float8 to tell all plans apart";

#[derive(Clone, Debug)]
pub struct Candidate {
    pub order: Order,
    /// Its value under `Model::objective`.
    pub objective: f64,
}

/// How an expanded formulation was solved.
#[derive(Clone, Copy, Debug)]
pub struct Expansion {
    pub formulation: Formulation,
    pub variables: usize,
    pub terms: usize,
    /// Of the annealer's runs, the share that ended in a valid assignment.
    pub valid_share: Option<f64>,
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// Left-deep orders, best first. There is at least one.
    pub candidates: Vec<Candidate>,
    /// Bushy splits of those orders, best first, if they were asked for.
    pub bushy: Vec<Candidate>,
    /// The solver that ran, which is never `Auto`.
    pub solver: Solver,
    /// `None` for the factored form.
    pub expansion: Option<Expansion>,
    /// No order of the shape asked for has less energy.
    pub optimal: bool,
    pub notes: Vec<String>,
}

impl Solution {
    pub(crate) fn new(solver: Solver) -> Self {
        Self {
            candidates: Vec::new(),
            bushy: Vec::new(),
            solver,
            expansion: None,
            optimal: false,
            notes: Vec::new(),
        }
    }

    pub fn best(&self) -> &Candidate {
        let left_deep = &self.candidates[0];
        self.bushy.first().filter(|tree| tree.objective < left_deep.objective).unwrap_or(left_deep)
    }

    pub fn formulation_name(&self) -> &'static str {
        self.expansion.map_or("factored", |expansion| expansion.formulation.name())
    }
}
