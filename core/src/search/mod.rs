//! Solvers for the factored model.

mod anneal;
mod beam;
mod budget;
mod exact;
mod greedy;
mod ikkbz;
mod layers;
mod moves;
mod prefix;
mod replicas;
mod reshape;
mod smallest;
mod splits;
mod starts;
mod subsets;

pub use greedy::greedy;
pub use prefix::{Sequence, nearest_legal};
pub(crate) use reshape::add_bushy_trees;
pub use reshape::best_small_tree;
pub use smallest::emptiness;
pub use starts::{from_each_first, starts};

use crate::error::{Error, Result};
use crate::host::Host;
use crate::model::Model;
use crate::options::{Options, Solver};
use crate::order::Order;
use crate::solution::{Candidate, PRECISION_NOTE, Solution};
use budget::Budget;

/// Finds left-deep orders with the solver that `options` asks for.
pub fn search(model: &Model, options: &Options, host: &dyn Host) -> Result<Solution> {
    let greedy = greedy(model, host).ok_or(Error::NoLegalOrder)?;
    let mut solution = Solution::new(options.solver);
    let mut found = if options.solver == Solver::Greedy {
        vec![greedy]
    } else {
        improve(model, greedy, options, &mut solution, host)
    };
    found.dedup_by(|a, b| a.relations == b.relations);
    let candidate = |found: &Sequence| Candidate {
        order: Order::of(&found.relations),
        objective: found.objective,
    };
    solution.candidates = found.iter().map(candidate).collect();
    Ok(solution)
}

/// Returns good orders, best first, and notes in `solution` how they were found.
fn improve(
    model: &Model,
    greedy: Sequence,
    options: &Options,
    solution: &mut Solution,
    host: &dyn Host,
) -> Vec<Sequence> {
    let budget = Budget::new(model, options, greedy.objective);
    let mut found = starts::quick_starts(model, greedy, &budget, host);
    let known = found[0].objective;
    let budget = Budget::new(model, options, known);

    let exact_steps = match options.solver {
        Solver::Exact | Solver::Dp | Solver::DpCross => Some(exact::MAX_STEPS),
        Solver::Auto if exact::connected_subsets(model) <= budget.exact_subsets as f64 => {
            Some(budget.exact_steps)
        }
        _ => None,
    };
    let cross_products = options.solver == Solver::DpCross;
    if let Some(steps) = exact_steps
        && let Ok(best) = exact::exact(model, known, steps, cross_products, host)
    {
        found.splice(..0, best);
        if options.solver == Solver::Auto {
            solution.solver = Solver::Exact;
        }
        solution.optimal = model.resolves(&found[0].relations);
        if !solution.optimal {
            solution.notes.push(PRECISION_NOTE.into());
        }
        return found;
    }

    if !matches!(options.solver, Solver::Auto | Solver::Anneal) {
        solution.notes.push("too large for the exact solver, so the annealer took over".into());
    }
    solution.solver = Solver::Anneal;
    starts::add_beam(model, &mut found, &budget, host);
    let steps = Budget::new(model, options, found[0].objective).anneal_steps;
    found.extend(replicas::tournament(model, &found, steps, options, host));
    found.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    found
}
