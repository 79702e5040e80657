//! Solvers for the factored model, and the budgets that they work within.

mod anneal;
mod beam;
mod bushy;
mod exact;
mod greedy;
mod ikkbz;
mod layers;
mod moves;
mod prefix;
mod replicas;
mod starts;

pub use anneal::anneal;
pub use greedy::greedy;
pub use prefix::{Sequence, nearest_legal};
pub use starts::starts;

use crate::model::Model;
use crate::options::{CostModel, Options, Solver, TreeShape};
use crate::order::Order;
use crate::solution::{Candidate, Solution};
use crate::{Error, Host, Result, tune};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

/// Work is counted in steps: one step prices one join.
struct Budget {
    /// `auto` tries the exact solver up to this many connected subsets.
    exact_subsets: usize,
    exact_steps: usize,
    replicas: usize,
    anneal_steps: usize,
    bushy_steps: usize,
}

impl Budget {
    /// GEQO's time grows with the square of the size too.
    fn new(model: &Model, options: &Options) -> Self {
        let size = model.size();
        let square = size * size.min(100);
        // Steps under C_out are cheap, and a subset needs only one prefix.
        let is_cout = model.cost_model() == CostModel::Cout;
        Self {
            exact_subsets: options.scaled(if is_cout { 5000 } else { tune("XS", 400.0) as usize }),
            exact_steps: options.scaled(if is_cout {
                100_000
            } else {
                tune("XW", 4000.0) as usize
            }),
            replicas: tune("REP", 4.0) as usize,
            anneal_steps: options.scaled(tune("AS", 20.0) as usize * square),
            bushy_steps: options.scaled(tune("BS", 20.0) as usize * square),
        }
    }
}

/// Minimises the factored model with the solver that `options` asks for.
pub fn search(model: &Model, options: &Options, host: &dyn Host) -> Result<Solution> {
    let budget = Budget::new(model, options);
    let mut solution = Solution::new(options.solver);
    let mut found = match options.solver {
        Solver::Greedy => greedy(model, host).into_iter().collect(),
        _ => starts(model, options, host),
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
            solution
                .notes
                .extend((!solution.optimal).then(|| crate::solution::PRECISION_NOTE.into()));
        }
        _ if options.solver == Solver::Greedy => {}
        _ => {
            if !matches!(options.solver, Solver::Auto | Solver::Anneal) {
                solution
                    .notes
                    .push("too large for the exact solver, so the annealer took over".into());
            }
            solution.solver = Solver::Anneal;
            let seeds: Vec<_> = found.iter().take(budget.replicas).cloned().collect();
            let annealed = replicas::anneal_all(
                model,
                &seeds,
                budget.anneal_steps / seeds.len(),
                options,
                host,
            );
            found.splice(..0, annealed);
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

/// Adds the best bushy splits of the solution's orders. The left-deep orders stay as candidates.
pub fn split_bushy(model: &Model, solution: &mut Solution, options: &Options, host: &dyn Host) {
    if options.tree_shape != TreeShape::Bushy || model.size() < 4 {
        return;
    }
    let steps = Budget::new(model, options).bushy_steps;
    let split = |sequence: &[usize]| {
        let (order, objective) = bushy::best_splits(model, sequence, steps, host)?;
        Some(Candidate { order, objective })
    };
    let orders = solution.candidates.iter().take(options.scaled(tune("BO", 16.0) as usize).max(1));
    let mut trees: Vec<_> = orders.filter_map(|found| split(&found.order.sequence())).collect();
    trees.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    if let Some(best) = trees.first_mut() {
        for _ in 0..options.scaled(tune("BR", 16.0) as usize) {
            let next = split(&bushy::relinearise(&best.order, &mut rng));
            if let Some(next) = next.filter(|next| next.objective <= best.objective) {
                *best = next;
            }
        }
    }
    // Only left-deep orders were searched in full, so a bushy tree is proven nothing.
    solution.optimal = false;
    solution.bushy = trees;
}
