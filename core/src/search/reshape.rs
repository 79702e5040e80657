//! From left-deep orders to bushy trees: split each order, then improve the best few trees.

use super::Budget;
use super::bushy::{best_splits, relinearise};
use super::moves::Move;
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

/// Fills `solution.bushy` if the options ask for it. The left-deep orders stay as candidates.
pub fn add_bushy_trees(model: &Model, solution: &mut Solution, options: &Options, host: &dyn Host) {
    if options.tree_shape != TreeShape::Bushy || model.size() < SMALLEST_BUSHY {
        return;
    }
    let budget = Budget::new(model, options);
    let split = |sequence: &[usize], spent: &mut usize| {
        let (order, objective) = best_splits(model, sequence, budget.split_steps, spent, host)?;
        Some(Candidate { order, objective })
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
    // Only left-deep orders are ever searched in full.
    solution.optimal = false;
    solution.bushy = trees;
}
