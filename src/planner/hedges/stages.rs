//! What a hedge is given at each stage of planning.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::guc;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::forecast::Forecast;
use qjoin_core::Part;
use std::cell::RefCell;

/// What the model and its search take into account.
#[derive(Clone, Copy, Default)]
pub struct ModelRules {
    pub avoids_rescans: bool,
    pub minds_empty_inputs: bool,
    pub sorts_early: bool,
    /// Starting workers counts as this many times `parallel_setup_cost`.
    pub worker_start_factor: f64,
    /// A LIMIT counts as this many times its rows.
    pub limit_factor: f64,
}

/// A search's inputs, before any join is built.
pub struct Unjoined<'a> {
    pub root: Root,
    pub rels: &'a [Rel],
    pub rules: ModelRules,
    pub offers: &'a Offers,
    /// The estimates that hedges have changed.
    pub corrections: Vec<Correction>,
}

/// A finished input of a join.
#[derive(Clone, Copy)]
pub struct Built {
    pub rel: Rel,
    /// The model's view of it.
    pub part: Option<Part>,
}

impl Built {
    /// Whether unique keys prove that it has at most one row.
    pub fn is_one_row(self) -> bool {
        self.part.map_or_else(|| self.rel.has_one_row(), |part| part.is_one_row)
    }
}

pub struct BuiltJoin<'a> {
    pub rel: Rel,
    /// The pairs that it was built from.
    pub inputs: &'a [[Built; 2]],
    /// It is the search's result.
    pub is_top: bool,
    /// The model has found that sorting below the last joins pays.
    pub sorts_midway: bool,
    pub rules: ModelRules,
    pub forecast: &'a mut Forecast,
    pub offers: &'a Offers,
}

/// Each pair of inputs, either way round.
pub fn directions(inputs: &[[Built; 2]]) -> impl Iterator<Item = [Built; 2]> {
    inputs.iter().flat_map(|&[a, b]| [[a, b], [b, a]])
}

/// Paths that hedges have added, and left to PostgreSQL's costing. A plan node keeps its path's total
/// cost, so that identifies them.
#[derive(Default)]
pub struct Offers(RefCell<Vec<f64>>);

impl Offers {
    pub fn add(&self, path: Option<Path>) {
        self.0.borrow_mut().extend(path.map(|path| path.cost()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn has(&self, node: Plan) -> bool {
        self.0.borrow().contains(&node.total_cost())
    }
}

/// The finished plan, and one of its searches.
pub struct Planned<'a> {
    pub plan: Statement,
    /// The cost of the dearest path that the search has left.
    pub most_cost: f64,
    pub is_likely_empty: bool,
    pub has_raised_estimate: bool,
    pub offers: &'a Offers,
}

/// The rows that a LIMIT reads of this query level's join, if they are the join's own.
pub fn rows_wanted(root: Root) -> Option<f64> {
    let query = root.query();
    let needs_more = query.has_aggregates()
        || query.has_windows()
        || !query.grouping().is_empty()
        || !query.distinct().is_empty();
    Some(root.tuple_fraction()).filter(|&rows| rows >= 1.0 && !needs_more)
}

/// For a query level's whole join: those rows, its cheapest path, and the cost of picking them from all.
pub fn top_n(join: Rel) -> Option<(f64, Path, f64)> {
    let wanted = rows_wanted(join.root()).filter(|_| join.is_whole())?;
    let sort = guc::cost_settings().top_n_row_cost(wanted) * join.rows();
    Some((wanted, join.cheapest_total_path()?, sort))
}
