//! What solving a model reports.

use crate::options::{Choice, Formulation, Solver};
use crate::order::Order;
use std::cmp::Ordering;

/// The note for an answer that may not be the best because of rounding.
pub const PRECISION_NOTE: &str =
    "the coefficients span too wide a range for float8 to tell all plans apart";

/// An order of any shape that a solver proposes.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub order: Order,
    /// Its value under `Model::objective`.
    pub objective: f64,
}

impl Candidate {
    /// The comparison that sorts the best candidate first.
    pub(crate) fn by_objective(&self, other: &Self) -> Ordering {
        self.objective.total_cmp(&other.objective)
    }
}

/// How one of the paper's polynomials was solved, with all its terms listed.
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
    /// `None` if no polynomial was listed.
    pub expansion: Option<Expansion>,
    /// No order of the shape asked for has less energy.
    pub optimal: bool,
    /// What the user should know about the answer, such as that another solver took over.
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

    /// The cheapest order of any shape. A left-deep one wins a tie.
    pub fn best(&self) -> &Candidate {
        let left_deep = &self.candidates[0];
        match self.bushy.first() {
            Some(tree) if tree.objective < left_deep.objective => tree,
            _ => left_deep,
        }
    }

    /// The formulation as users are shown it.
    pub fn formulation_name(&self) -> &'static str {
        match self.expansion {
            Some(expansion) => expansion.formulation.name(),
            None => "factored",
        }
    }
}
