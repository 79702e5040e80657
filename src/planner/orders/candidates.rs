//! Chooses the few orders that PostgreSQL's costing gets to judge.

use super::{affinity, first_rows};
use crate::pg::nodes::{Rel, Root};
use crate::planner::paths::build::Dag;
use qjoin_core::model::Model;
use qjoin_core::options::{CostModel, Options, Solver};
use qjoin_core::order::Order;
use qjoin_core::{Candidate, Solution};

/// An order with more than this times the best energy is no alternative, whatever the model's error.
const MARGIN: f64 = 3.0;
const EXTRA_JOINS_PER_RELATION: usize = 4;
/// Up to this size, alternatives would make qjoin slower than PostgreSQL's exhaustive search.
const SMALL: usize = 5;
/// Bounds the time and memory that alternatives take in very large queries.
const MAX_EXTRA_JOINS: usize = 300;

struct Shortlist<'a> {
    dag: &'a mut Dag,
    count: usize,
}

impl Shortlist<'_> {
    /// Adds an order if it brings between 1 and `allowance` new joins. Returns how many.
    fn add(&mut self, order: &Order, allowance: usize) -> usize {
        let new_joins = self.dag.new_joins(order);
        if new_joins == 0 || new_joins > allowance {
            return 0;
        }
        self.dag.add(order);
        self.count += 1;
        new_joins
    }

    /// Adds the best of `ranked`, then those that the model cannot tell from it for sure.
    fn add_close(&mut self, ranked: &[Candidate], mut allowance: usize) {
        let Some((best, others)) = ranked.split_first() else { return };
        self.add(&best.order, usize::MAX);
        for other in others.iter().take_while(|other| other.objective <= best.objective * MARGIN) {
            allowance -= self.add(&other.order, allowance);
        }
    }
}

/// Adds the orders to `dag`, and returns how many there are. The first sets the row estimates.
pub fn choose(
    root: Root,
    rels: &[Rel],
    model: &mut Model,
    solution: &Solution,
    options: &Options,
    dag: &mut Dag,
) -> usize {
    let mut shortlist = Shortlist { dag, count: 0 };
    let best = &solution.candidates[0];
    // Whoever asks for the paper's costs, its polynomials or greedy wants that answer and no other.
    let wants_one_answer = model.cost_model() == CostModel::Cout
        || solution.expansion.is_some()
        || solution.solver == Solver::Greedy;
    let allowance = match wants_one_answer {
        true => 0,
        false => options
            .scaled(EXTRA_JOINS_PER_RELATION * rels.len().saturating_sub(SMALL))
            .min(MAX_EXTRA_JOINS),
    };
    let has_other_orders = rels.len() > 2;
    let fast_starts = (has_other_orders && !wants_one_answer)
        .then(|| first_rows::search(root, model, best, options, MARGIN))
        .flatten()
        .unwrap_or_default();
    if let Some(order) = &fast_starts.sizing_order {
        shortlist.add(order, usize::MAX);
    }
    if let Some(tree) = solution.bushy.first().filter(|tree| sizes_better(root, model, tree, best))
    {
        shortlist.add(&tree.order, usize::MAX);
    }
    shortlist.add_close(&solution.candidates, allowance);
    shortlist.add_close(&solution.bushy, allowance);
    if has_other_orders {
        for order in affinity::orders(rels, model, &best.order.sequence()) {
            shortlist.add(&order, usize::MAX);
        }
    }
    shortlist.add_close(&fast_starts.ranked, allowance / 2);
    shortlist.count
}

/// A join keeps the row estimate of the first order that builds it. Left-deep orders go first, so
/// that adding bushy ones cannot make the plan dearer, unless their estimate would hide a large gain.
fn sizes_better(root: Root, model: &Model, bushy: &Candidate, left_deep: &Candidate) -> bool {
    let rows = |candidate: &Candidate| {
        model.evaluate(&candidate.order).map_or(f64::NAN, |whole| whole.rows)
    };
    root.tuple_fraction() == 0.0
        && 2.0 * bushy.objective < left_deep.objective
        && 2.0 * rows(bushy) < rows(left_deep)
}
