//! From left-deep orders to bushy trees: split each order, then improve the best few trees.

use super::Budget;
use super::bushy::{best_splits, relinearise};
use super::moves::Move;
use crate::Host;
use crate::model::Model;
use crate::options::{Options, TreeShape};
use crate::solution::{Candidate, Solution};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// Every tree over fewer relations is left-deep.
const SMALLEST_BUSHY: usize = 4;
const TREES_IMPROVED: usize = 4;
const MAX_SHAKES: usize = 6;

/// Fills `solution.bushy` if the options ask for it. The left-deep orders stay as candidates.
pub fn add_bushy_trees(model: &Model, solution: &mut Solution, options: &Options, host: &dyn Host) {
    if options.tree_shape != TreeShape::Bushy || model.size() < SMALLEST_BUSHY {
        return;
    }
    let budget = Budget::new(model, options);
    let split = |sequence: &[usize]| {
        let (order, objective) = best_splits(model, sequence, budget.bushy_steps, host)?;
        Some(Candidate { order, objective })
    };
    let orders = solution.candidates.iter().take(budget.bushy_orders);
    let mut trees: Vec<_> = orders.filter_map(|found| split(&found.order.sequence())).collect();
    trees.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    trees.dedup_by(|a, b| a.objective == b.objective);

    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    let mut moves = Move::with_capacity(model.size());
    for tree in trees.iter_mut().take(TREES_IMPROVED) {
        for _ in 0..budget.bushy_orders.min(options.scaled(2 * model.size())) / TREES_IMPROVED {
            let mut sequence = relinearise(model, &tree.order, rng.random_range(0..model.size()));
            for _ in 0..rng.random_range(0..=MAX_SHAKES) {
                moves.shake(model, &mut sequence, &mut rng);
            }
            if let Some(next) = split(&sequence).filter(|next| next.objective <= tree.objective) {
                *tree = next;
            }
        }
    }
    trees.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    // Only left-deep orders are ever searched in full.
    solution.optimal = false;
    solution.bushy = trees;
}
