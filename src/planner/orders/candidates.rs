//! Chooses the few orders that PostgreSQL's costing gets to judge.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::host::Backend;
use crate::planner::graph::parameterized::entered_from_outside;
use crate::planner::orders::{affinity, first_rows};
use crate::planner::paths::dag::Dag;
use qjoin_core::{Candidate, Model, Options, Order, Solution, TreeShape};

/// An order with more than this times the best energy is no alternative, whatever the model's error.
const MARGIN: f64 = 3.0;
const EXTRA_JOINS_PER_RELATION: usize = 4;
/// Up to this size, alternatives would make qjoin slower than PostgreSQL's exhaustive search.
const SMALL: usize = 5;
/// Bounds the time and memory that alternatives take in very large queries.
const MAX_EXTRA_JOINS: usize = 300;
/// Building one more join must be able to save this much cost, or it takes longer than it is worth.
const GAIN_PER_EXTRA_JOIN: f64 = 100.0;

pub struct Shortlist {
    pub dag: Dag,
    pub count: usize,
    /// Some orders are there for a gain that the model does not see.
    pub goes_beyond_model: bool,
    /// What the best of them costs, for the rows that are read.
    pub cost_at_risk: f64,
}

impl Shortlist {
    pub fn only(order: &Order) -> Self {
        Self { dag: Dag::of(order), count: 1, goes_beyond_model: false, cost_at_risk: 0.0 }
    }

    /// Adds an order if it brings between 1 and `allowance` new joins. Returns how many.
    fn add(&mut self, order: &Order, allowance: usize) -> usize {
        let new_joins = if self.count == 0 { allowance } else { self.dag.new_joins(order) };
        if new_joins == 0 || new_joins > allowance {
            return 0;
        }
        self.dag.add(order);
        self.count += 1;
        new_joins
    }

    fn add_unmodelled(&mut self, order: &Order) {
        self.goes_beyond_model = true;
        self.add(order, usize::MAX);
    }

    /// Adds the best of `ranked`, then those that the model cannot tell from it for sure.
    fn add_close(&mut self, model: &Model, ranked: &[Candidate], mut allowance: usize) {
        let Some((best, others)) = ranked.split_first() else { return };
        self.add(&best.order, usize::MAX);
        let limit = model.scaled(best.objective, MARGIN);
        for other in others.iter().take_while(|other| other.objective <= limit) {
            if allowance > 0 {
                allowance -= self.add(&other.order, allowance);
            }
        }
    }
}

/// The first order sets the row estimates of the joins that it shares with others.
pub fn choose(
    rels: &[Rel],
    model: &mut Model,
    solution: &Solution,
    options: &Options,
    may_sort_early: bool,
) -> Shortlist {
    let (root, best) = (rels[0].root(), &solution.candidates[0]);
    if rels.len() == 2 {
        return Shortlist::only(&best.order);
    }

    let may_go_beyond_paper = options.may_go_beyond_paper(model.cost_model());
    let allowance = if may_go_beyond_paper { allowance(model, best, options) } else { 0 };
    let search = |model| first_rows::search(root, model, best, options, MARGIN, may_sort_early);
    let fast_starts = may_go_beyond_paper.then_some(&mut *model).and_then(search);
    let goes_beyond_model = fast_starts.is_some();
    let fast_starts = fast_starts.unwrap_or_default();
    let objectives = fast_starts.ranked.iter().map(|each| each.objective);
    let cost_at_risk =
        model.without_penalties(objectives.fold(solution.best().objective, f64::min));
    let mut shortlist =
        Shortlist { dag: Dag::new(rels.len()), count: 0, goes_beyond_model, cost_at_risk };

    shortlist.dag.sorts_midway = fast_starts.sorts_midway;
    if may_go_beyond_paper {
        for order in orders_for_one_outer_row(rels, model, options) {
            shortlist.add_unmodelled(&order);
        }
    }
    if let Some(order) = &fast_starts.sizing_order {
        shortlist.add(order, usize::MAX);
    }
    if let Some(tree) = solution.bushy.first().filter(|tree| sizes_better(root, model, tree, best))
    {
        shortlist.add(&tree.order, usize::MAX);
    }
    // Under `auto` both shapes share one allowance, so that planning takes no longer.
    let is_shared = !solution.bushy.is_empty() && options.tree_shape != TreeShape::Bushy;
    let per_shape = if is_shared { allowance / 2 } else { allowance };
    shortlist.add_close(model, &solution.candidates, per_shape);
    shortlist.add_close(model, &solution.bushy, per_shape);
    shortlist.add_close(model, &fast_starts.ranked, allowance / 2);

    if let Some(order) = &fast_starts.plain {
        shortlist.add(order, usize::MAX);
    }

    for order in affinity::orders(rels, model, &best.order.sequence()) {
        shortlist.add_unmodelled(&order);
    }
    shortlist
}

/// How many joins alternatives may add.
fn allowance(model: &Model, best: &Candidate, options: &Options) -> usize {
    // Before version 18 a penalty is part of the cost, and beside it all paths look alike.
    if model.has_penalty(best.objective) && !crate::pg::version::COUNTS_DISABLED_NODES {
        return 0;
    }
    let by_size = EXTRA_JOINS_PER_RELATION * model.size().saturating_sub(SMALL);
    let by_gain = (model.possible_gain(best.objective) / GAIN_PER_EXTRA_JOIN) as usize;
    options.scaled(by_size.min(by_gain)).min(MAX_EXTRA_JOINS)
}

/// The best orders for a sub-join that an enclosing join runs once for each of its rows.
fn orders_for_one_outer_row(rels: &[Rel], whole: &Model, options: &Options) -> Vec<Order> {
    let solve = |graph| {
        let mut model = Model::new(graph, whole.cost_model());
        model.allow_shared_lookups();
        let solution = qjoin_core::solve(&model, options, &Backend).ok()?;
        Some(solution.best().order.clone())
    };
    entered_from_outside(rels, whole.graph()).into_iter().filter_map(solve).collect()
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
