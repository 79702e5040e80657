//! Solvers that search the model for a good order, without listing the polynomial's terms.
//!
//! 1. `greedy` and `ikkbz` quickly find some good left-deep orders, called *starts*.
//! 2. If the join is small, `exact` finds the best left-deep order.
//! 3. If not, `beam` adds one more start, and `replicas` has `anneal` improve the best of them.
//! 4. `reshape` looks for a cheaper bushy tree, by `subsets` if the join is small, else by `splits`.
//!
//! `budget` says how much work each may do.

mod anneal;
mod beam;
mod budget;
mod exact;
mod greedy;
mod ikkbz;
mod layers;
mod moves;
mod prefix;
mod relinearise;
mod replicas;
pub(crate) mod reshape;
mod smallest;
mod splits;
mod starts;
mod subsets;
mod threads;

pub use greedy::greedy;
pub use prefix::{Sequence, nearest_legal};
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
    let greedy_order = greedy(model, host).ok_or(Error::NoLegalOrder)?;
    let mut solution = Solution::new(options.solver);
    let mut found = if options.solver == Solver::Greedy {
        vec![greedy_order]
    } else {
        improve(model, greedy_order, options, &mut solution, host)
    };
    found.dedup_by(|a, b| a.relations == b.relations);
    for sequence in &found {
        let order = Order::of(&sequence.relations);
        solution.candidates.push(Candidate { order, objective: sequence.objective });
    }
    Ok(solution)
}

/// Returns good orders, best first, and notes in `solution` how they were found.
///
/// The budget is worked out afresh for each stage, because a better order leaves less to gain.
fn improve(
    model: &Model,
    greedy_order: Sequence,
    options: &Options,
    solution: &mut Solution,
    host: &dyn Host,
) -> Vec<Sequence> {
    let budget = Budget::new(model, options, greedy_order.objective);
    let mut found = starts::quick_starts(model, greedy_order, &budget, host);

    let known = found[0].objective;
    let budget = Budget::new(model, options, known);
    let cross_products = options.solver == Solver::DpCross;
    if let Some(steps) = steps_for_exact_solver(model, options, &budget)
        && let Ok(best) = exact::exact(model, known, steps, cross_products, host)
    {
        if let Some(best) = best {
            found.insert(0, best);
        }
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

    let budget = Budget::new(model, options, found[0].objective);
    let annealed = replicas::tournament(model, &found, budget.anneal_steps, options, host);
    found.extend(annealed);
    found.sort_by(Sequence::by_objective);
    found
}

/// How many steps the exact solver may take, or `None` if it is not to be tried.
fn steps_for_exact_solver(model: &Model, options: &Options, budget: &Budget) -> Option<usize> {
    match options.solver {
        Solver::Exact | Solver::Dp | Solver::DpCross => Some(exact::MAX_STEPS),
        Solver::Auto if exact::connected_subsets(model) <= budget.exact_subsets as f64 => {
            Some(budget.exact_steps)
        }
        Solver::Auto | Solver::Anneal | Solver::Greedy => None,
    }
}
