//! The one entry point that solves a model.

use crate::error::Result;
use crate::host::Host;
use crate::model::Model;
use crate::options::{Formulation, Options, Solver};
use crate::paper::minimise;
use crate::search::{self, reshape};
use crate::solution::Solution;

/// Finds a join order. The paper's baselines need no polynomial, so they ignore the formulation.
pub fn solve(model: &Model, options: &Options, host: &dyn Host) -> Result<Solution> {
    let is_baseline = matches!(options.solver, Solver::Greedy | Solver::Dp | Solver::DpCross);
    let mut solution = if options.formulation == Formulation::Auto || is_baseline {
        search::search(model, options, host)?
    } else {
        minimise::solve(model, options, host)?
    };
    reshape::add_bushy_trees(model, &mut solution, options, host);
    Ok(solution)
}
