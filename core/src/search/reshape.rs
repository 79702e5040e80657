//! From left-deep orders to bushy trees: all of them if the join is small, else by splitting the
//! best orders and improving the best few trees.

use super::Budget;
use super::exact::connected_subsets;
use super::layers::OverLimit;
use super::moves::Move;
use super::splits::{best_splits, relinearise};
use super::subsets::best_tree;
use crate::host::Host;
use crate::model::Model;
use crate::options::{Options, TreeShape};
use crate::solution::{Candidate, Solution};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// Every tree over fewer relations is left-deep.
const SMALLEST_BUSHY: usize = 4;
const TREES_IMPROVED: usize = 2;
const MAX_SHAKES: usize = 3;

/// Under `auto`, a bushy tree may cost at most this times the best left-deep order.
const CLEARLY_CHEAPER: f64 = 0.95;

/// Fills `solution.bushy` if the options ask for it. The left-deep orders stay as candidates.
pub fn add_bushy_trees(model: &Model, solution: &mut Solution, options: &Options, host: &dyn Host) {
    let is_wanted = match options.tree_shape {
        TreeShape::Auto => options.may_go_beyond_paper(model.cost_model()),
        TreeShape::LeftDeep => false,
        TreeShape::Bushy => true,
    };
    if !is_wanted || model.size() < SMALLEST_BUSHY {
        return;
    }
    let left_deep = solution.candidates[0].objective;
    let budget = Budget::new(model, options, left_deep);

    let mut trees: Vec<_> = match best_small_tree(model, left_deep, options, host) {
        Ok(best) => best.into_iter().collect(),
        Err(OverLimit) => {
            solution.optimal = false;
            split_and_improve(model, solution, &budget, options, host)
        }
    };

    if options.tree_shape == TreeShape::Auto {
        let is_cheaper =
            |tree: &Candidate, factor| tree.objective < model.scaled(left_deep, factor);
        // A tree that is only a little cheaper is passed over, and then the order is not the best.
        let is_passed_over =
            |best: &Candidate| is_cheaper(best, 1.0 - 1e-9) && !is_cheaper(best, CLEARLY_CHEAPER);
        solution.optimal &= !trees.first().is_some_and(is_passed_over);
        trees.retain(|tree| is_cheaper(tree, CLEARLY_CHEAPER));
    }
    solution.bushy = trees;
}

/// The best tree of all, if the join is small enough to find it and it beats the objective `known`.
pub fn best_small_tree(
    model: &Model,
    known: f64,
    options: &Options,
    host: &dyn Host,
) -> Result<Option<Candidate>, OverLimit> {
    let steps = Budget::new(model, options, known).tree_steps;
    // Each subset is joined in several ways.
    if 3.0 * connected_subsets(model) > steps as f64 {
        return Err(OverLimit);
    }
    best_tree(model, known, steps, host)
}

/// Returns trees, best first.
fn split_and_improve(
    model: &Model,
    solution: &Solution,
    budget: &Budget,
    options: &Options,
    host: &dyn Host,
) -> Vec<Candidate> {
    let split = |sequence: &[usize], spent: &mut usize| {
        best_splits(model, sequence, budget.split_steps, spent, host)
    };
    let (mut trees, mut spent) = (Vec::new(), 0);
    for found in &solution.candidates {
        if spent <= budget.bushy_steps / 4 {
            trees.extend(split(&found.order.sequence(), &mut spent));
        }
    }
    trees.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    trees.dedup_by(|a, b| a.objective == b.objective);

    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    let mut moves = Move::with_capacity(model.size());
    for turn in (0..trees.len().min(TREES_IMPROVED)).cycle() {
        if spent > budget.bushy_steps {
            break;
        }
        let tree = &mut trees[turn];
        let mut sequence = relinearise(model, &tree.order, rng.random_range(0..model.size()));
        for _ in 0..rng.random_range(0..=MAX_SHAKES) {
            moves.shake(model, &mut sequence, &mut rng);
        }
        if let Some(next) =
            split(&sequence, &mut spent).filter(|next| next.objective <= tree.objective)
        {
            *tree = next;
        }
    }
    trees.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    trees
}
