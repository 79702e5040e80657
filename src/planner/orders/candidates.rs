//! Chooses the few orders that PostgreSQL's costing gets to judge.
//!
//! The model is close to that costing but not equal to it, so its best order is not the only one built. Every
//! further join takes planning time, so the alternatives share an allowance of joins.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::host::Backend;
use crate::pg::version::COUNTS_DISABLED_NODES;
use crate::planner::graph::parameterized::entered_from_outside;
use crate::planner::orders::{affinity, first_rows};
use crate::planner::paths::dag::Dag;
use qjoin_core::{Candidate, Model, Options, Order, Solution, TreeShape};

// These values are judgements. They weigh planning time against plans that are missed.

/// An order that costs more than this many times the best is no alternative. The factor has to cover the model's
/// error against PostgreSQL's costing. A lower one drops orders that PostgreSQL would prefer, and a higher one
/// spends the allowance on orders that cannot win.
const MARGIN: f64 = 3.0;
/// Alternatives may add this many joins for each relation past `SMALL_SEARCH`. An order has about one join for
/// each relation, so a large search builds at most about five times the joins of its best order. Fewer would leave
/// room only for orders that differ from the best in a join or two.
const EXTRA_JOINS_PER_RELATION: usize = 4;
/// A search of up to this many relations gets no allowance. PostgreSQL's exhaustive search builds so few joins
/// there that alternatives would make qjoin the slower one.
const SMALL_SEARCH: usize = 5;
/// Bounds the time and memory that alternatives take. At the default effort it matters only past 80 relations.
const MAX_EXTRA_JOINS: usize = 300;
/// Alternatives get one join for each time that a better order could save this much cost. They seldom save all of
/// that, so the value is well above what building a join takes. With a lower one, a short query would lose more
/// in planning than it can gain. With a higher one, a query of middling cost would get no alternatives.
const GAIN_PER_EXTRA_JOIN: f64 = 100.0;
/// A bushy tree sets the row estimates only if both its cost and its estimate of the result are lower by this
/// factor. Nearer to 1, the model's error could make the left-deep orders lose under estimates that are not
/// theirs. Further from it, their estimates would hide more of a bushy tree's gain.
const FAR_BETTER: f64 = 2.0;

/// The orders to build.
pub struct Shortlist {
    pub dag: Dag,
    /// How many orders `dag` was made from.
    pub count: usize,
    /// Some orders are there for a gain that the model does not see.
    pub goes_beyond_model: bool,
    /// What the best of them costs, for the rows that are read.
    pub cost_at_risk: f64,
}

impl Shortlist {
    /// A list of one order, without alternatives.
    pub fn only(order: &Order) -> Self {
        Self { dag: Dag::of(order), count: 1, goes_beyond_model: false, cost_at_risk: 0.0 }
    }

    /// Adds an order however many joins it brings, unless the list has them all already.
    fn add(&mut self, order: &Order) {
        if self.count == 0 || self.dag.new_joins(order) > 0 {
            self.push(order);
        }
    }

    /// Adds an order for a gain that the model does not see.
    fn add_unmodelled(&mut self, order: &Order) {
        self.goes_beyond_model = true;
        self.add(order);
    }

    /// Adds the best of `ranked`, and then those that the model cannot tell from it for sure, as far as they fit
    /// into an `allowance` of new joins.
    fn add_close(&mut self, model: &Model, ranked: &[Candidate], mut allowance: usize) {
        let Some((best, others)) = ranked.split_first() else {
            return;
        };
        self.add(&best.order);

        let limit = model.scaled(best.objective, MARGIN);
        for other in others.iter().take_while(|other| other.objective <= limit) {
            if allowance == 0 {
                break;
            }
            let new_joins = self.dag.new_joins(&other.order);
            if new_joins > 0 && new_joins <= allowance {
                self.push(&other.order);
                allowance -= new_joins;
            }
        }
    }

    fn push(&mut self, order: &Order) {
        self.dag.add(order);
        self.count += 1;
    }
}

/// Chooses the orders to build for `rels`, given their model and its solution.
///
/// A join keeps the row estimate of the first order that builds it. So the sequence in which orders are added
/// matters: one that can win only under its own estimates must come before the model's best.
pub fn choose(
    rels: &[Rel],
    model: &mut Model,
    solution: &Solution,
    options: &Options,
    may_sort_early: bool,
) -> Shortlist {
    let root = rels[0].root();
    let best = &solution.candidates[0];
    if rels.len() == 2 {
        return Shortlist::only(&best.order);
    }

    // The paper's cost models and solvers get no allowance, and no further searches.
    let may_go_beyond_paper = options.may_go_beyond_paper(model.cost_model());
    let mut allowance = 0;
    let mut fast_starts = None;
    if may_go_beyond_paper {
        allowance = allowance_of_joins(model, best, options);
        fast_starts = first_rows::search(root, model, best, options, MARGIN, may_sort_early);
    }
    let goes_beyond_model = fast_starts.is_some();
    let fast_starts = fast_starts.unwrap_or_default();

    let mut least_objective = solution.best().objective;
    for candidate in &fast_starts.ranked {
        least_objective = least_objective.min(candidate.objective);
    }
    let cost_at_risk = model.without_penalties(least_objective);
    let mut dag = Dag::new(rels.len());
    dag.sorts_midway = fast_starts.sorts_midway;
    let mut shortlist = Shortlist { dag, count: 0, goes_beyond_model, cost_at_risk };

    // First come the orders that need their own row estimates.
    if may_go_beyond_paper {
        for order in orders_for_one_outer_row(rels, model, options) {
            shortlist.add_unmodelled(&order);
        }
    }
    if let Some(order) = &fast_starts.sizing_order {
        shortlist.add(order);
    }
    if let Some(tree) = solution.bushy.first()
        && should_set_estimates(root, model, tree, best)
    {
        shortlist.add(&tree.order);
    }

    // Then come the best of each search, with their alternatives. Under `auto` both shapes share one allowance,
    // so that planning takes no longer. Fast starts get half as much again.
    let is_shared = !solution.bushy.is_empty() && options.tree_shape != TreeShape::Bushy;
    let allowance_per_shape = if is_shared { allowance / 2 } else { allowance };
    shortlist.add_close(model, &solution.candidates, allowance_per_shape);
    shortlist.add_close(model, &solution.bushy, allowance_per_shape);
    shortlist.add_close(model, &fast_starts.ranked, allowance / 2);

    if let Some(order) = &fast_starts.plain {
        shortlist.add(order);
    }
    for order in affinity::orders(rels, model, &best.order.sequence()) {
        shortlist.add_unmodelled(&order);
    }
    shortlist
}

/// How many joins the alternatives to `best` may add. It grows with the search, with the cost that is left to
/// save, and with the effort that the settings ask for.
fn allowance_of_joins(model: &Model, best: &Candidate, options: &Options) -> usize {
    // Before version 18 a disabled node's penalty is part of the cost, and beside it all paths look alike.
    if model.has_penalty(best.objective) && !COUNTS_DISABLED_NODES {
        return 0;
    }
    let by_size = EXTRA_JOINS_PER_RELATION * model.size().saturating_sub(SMALL_SEARCH);
    let by_gain = (model.possible_gain(best.objective) / GAIN_PER_EXTRA_JOIN) as usize;
    options.scaled(by_size.min(by_gain)).min(MAX_EXTRA_JOINS)
}

/// The best orders for a sub-join that an enclosing join runs once for each of its rows. `whole` is the model for
/// reading all of it. There are none if `rels` are no such sub-join.
fn orders_for_one_outer_row(rels: &[Rel], whole: &Model, options: &Options) -> Vec<Order> {
    let mut orders = Vec::new();
    for graph in entered_from_outside(rels, whole.graph()) {
        let mut model = Model::new(graph, whole.cost_model());
        model.allow_shared_lookups();
        if let Ok(solution) = qjoin_core::solve(&model, options, &Backend) {
            orders.push(solution.best().order.clone());
        }
    }
    orders
}

/// Whether the best bushy tree should be built before the best left-deep order, and so set the row estimates.
///
/// Left-deep orders usually go first, so that adding bushy ones cannot make the plan dearer. The exception is a
/// join that is read to its end, where their estimate would hide a large gain.
fn should_set_estimates(
    root: Root,
    model: &Model,
    bushy: &Candidate,
    left_deep: &Candidate,
) -> bool {
    let reads_all_rows = root.tuple_fraction() == 0.0;
    let is_far_cheaper = FAR_BETTER * bushy.objective < left_deep.objective;
    if !reads_all_rows || !is_far_cheaper {
        return false;
    }
    match (model.evaluate(&bushy.order), model.evaluate(&left_deep.order)) {
        (Some(bushy), Some(left_deep)) => FAR_BETTER * bushy.rows < left_deep.rows,
        _ => false,
    }
}
