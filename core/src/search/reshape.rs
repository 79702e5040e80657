//! From left-deep orders to bushy trees. A small join has all its trees searched. In a larger one,
//! the best orders are split into trees, and the best few of those are improved.

use super::budget::{Budget, STEPS_PER_SUBSET};
use super::exact::connected_subsets;
use super::layers::OverLimit;
use super::moves::Move;
use super::relinearise::relinearise;
use super::splits::best_splits;
use super::subsets::best_tree;
use crate::host::Host;
use crate::model::Model;
use crate::options::{Options, TreeShape};
use crate::solution::{Candidate, Solution};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// Every tree over fewer relations is left-deep.
const SMALLEST_BUSHY: usize = 4;

/// Splitting the left-deep orders stops after this fraction of the budget. Those orders are much
/// alike, so more of them give few new trees, and the rest is better spent on improving the best.
const FIRST_SPLITS_FRACTION: usize = 4;

/// This many trees take turns at being improved. One alone may be a dead end, and with many, each
/// gets too few turns.
const TREES_IMPROVED: usize = 2;

/// The most random moves before a tree's leaves are split again. Without any, the search stays among
/// trees much like the one it has. With many, little of that tree survives, and the result is seldom
/// as good.
const MAX_SHAKES: usize = 3;

/// Under `auto`, a bushy tree must cost less than this times the best left-deep order. The model only
/// approximates PostgreSQL's costing, so a smaller lead may not be real, while the tree's joins take
/// time to build. A much lower factor would give away real gains.
const CLEARLY_CHEAPER: f64 = 0.95;

/// A tree that is not cheaper by this factor differs only by rounding.
const CHEAPER_AT_ALL: f64 = 1.0 - 1e-9;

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
    let mut trees = match best_small_tree(model, left_deep, options, host) {
        Ok(Some(best)) => vec![best],
        Ok(None) => Vec::new(),
        Err(OverLimit) => {
            solution.optimal = false;
            let budget = Budget::new(model, options, left_deep);
            split_and_improve(model, &solution.candidates, &budget, options, host)
        }
    };

    if options.tree_shape == TreeShape::Auto {
        let is_cheaper =
            |tree: &Candidate| tree.objective < model.scaled(left_deep, CHEAPER_AT_ALL);
        let is_clearly_cheaper =
            |tree: &Candidate| tree.objective < model.scaled(left_deep, CLEARLY_CHEAPER);
        // A tree that is only a little cheaper is passed over, and then the order is not the best.
        if let Some(best) = trees.first()
            && is_cheaper(best)
            && !is_clearly_cheaper(best)
        {
            solution.optimal = false;
        }
        trees.retain(is_clearly_cheaper);
    }
    solution.bushy = trees;
}

/// The best tree of all, or `None` if no tree beats the objective `known`. It fails if the join is
/// too large for an exact search.
pub fn best_small_tree(
    model: &Model,
    known: f64,
    options: &Options,
    host: &dyn Host,
) -> Result<Option<Candidate>, OverLimit> {
    let steps = Budget::new(model, options, known).tree_steps;
    if STEPS_PER_SUBSET as f64 * connected_subsets(model) > steps as f64 {
        return Err(OverLimit);
    }
    best_tree(model, known, steps, host)
}

/// Makes trees from the left-deep `orders`, which come best first, and improves them until the
/// budget is spent. Returns the trees, best first.
fn split_and_improve(
    model: &Model,
    orders: &[Candidate],
    budget: &Budget,
    options: &Options,
    host: &dyn Host,
) -> Vec<Candidate> {
    let mut spent = 0;
    let mut trees = Vec::new();
    for candidate in orders {
        if spent > budget.bushy_steps / FIRST_SPLITS_FRACTION {
            break;
        }
        let sequence = candidate.order.sequence();
        if let Some(tree) = best_splits(model, &sequence, budget.split_steps, &mut spent, host) {
            trees.push(tree);
        }
    }
    trees.sort_by(Candidate::by_objective);
    // Different orders often split into the same tree.
    trees.dedup_by(|a, b| a.objective == b.objective);

    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    let mut moves = Move::with_capacity(model.size());
    let contenders = trees.len().min(TREES_IMPROVED);
    for turn in (0..contenders).cycle() {
        if spent > budget.bushy_steps {
            break;
        }
        let tree = &mut trees[turn];
        let first = rng.random_range(0..model.size());
        let mut sequence = relinearise(model, &tree.order, first);
        let shakes = rng.random_range(0..=MAX_SHAKES);
        for _ in 0..shakes {
            moves.shake(model, &mut sequence, &mut rng);
        }
        // A tree of equal cost is taken too, since it may lead on to a better one.
        if let Some(next) = best_splits(model, &sequence, budget.split_steps, &mut spent, host)
            && next.objective <= tree.objective
        {
            *tree = next;
        }
    }
    trees.sort_by(Candidate::by_objective);
    trees
}
