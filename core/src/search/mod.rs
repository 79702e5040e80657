//! Solvers for the factored model.

mod anneal;
mod beam;
mod budget;
mod bushy;
mod exact;
mod greedy;
mod ikkbz;
mod layers;
mod moves;
mod prefix;
mod replicas;
mod reshape;
mod starts;

pub use greedy::greedy;
pub use prefix::{Sequence, nearest_legal};
pub(crate) use reshape::add_bushy_trees;
pub use starts::starts;

use crate::error::{Error, Result};
use crate::host::Host;
use crate::model::Model;
use crate::options::{Options, Solver};
use crate::order::Order;
use crate::solution::{Candidate, PRECISION_NOTE, Solution};
use budget::Budget;

/// Finds left-deep orders with the solver that `options` asks for.
pub fn search(model: &Model, options: &Options, host: &dyn Host) -> Result<Solution> {
    let budget = Budget::new(model, options);
    let mut solution = Solution::new(options.solver);
    let mut found = match options.solver {
        Solver::Greedy => greedy(model, host).into_iter().collect(),
        _ => starts::quick_starts(model, &budget, host),
    };
    let known = found.first().ok_or(Error::NoLegalOrder)?.objective;
    let exact_steps = match options.solver {
        Solver::Exact | Solver::Dp | Solver::DpCross => Some(exact::MAX_STEPS),
        Solver::Auto if exact::connected_subsets(model) <= budget.exact_subsets as f64 => {
            Some(budget.exact_steps)
        }
        _ => None,
    };
    let cross_products = options.solver == Solver::DpCross;
    match exact_steps.map(|steps| exact::exact(model, known, steps, cross_products, host)) {
        Some(Ok(best)) => {
            found.splice(..0, best);
            if options.solver == Solver::Auto {
                solution.solver = Solver::Exact;
            }
            solution.optimal = model.resolves(&found[0].relations);
            solution.notes.extend((!solution.optimal).then(|| PRECISION_NOTE.into()));
        }
        _ if options.solver == Solver::Greedy => {}
        _ => {
            if !matches!(options.solver, Solver::Auto | Solver::Anneal) {
                solution
                    .notes
                    .push("too large for the exact solver, so the annealer took over".into());
            }
            solution.solver = Solver::Anneal;
            starts::add_beam(model, &mut found, &budget, host);
            found.extend(replicas::tournament(model, &found, budget.anneal_steps, options, host));
            found.sort_by(|a, b| a.objective.total_cmp(&b.objective));
        }
    }
    found.dedup_by(|a, b| a.relations == b.relations);
    let candidate = |found: &Sequence| Candidate {
        order: Order::of(&found.relations),
        objective: found.objective,
    };
    solution.candidates = found.iter().map(candidate).collect();
    Ok(solution)
}
