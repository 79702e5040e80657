//! What a hedge is given at each stage of planning.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::guc;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::forecast::Forecast;
use qjoin_core::Part;
use std::cell::RefCell;

/// How the hedges want a search to price its plans. The default changes nothing.
#[derive(Clone, Copy)]
pub struct ModelRules {
    /// Starting workers counts as this many times `parallel_setup_cost`.
    pub worker_start_factor: f64,
    /// A LIMIT counts as this many times its rows.
    pub limit_factor: f64,
}

impl Default for ModelRules {
    fn default() -> Self {
        Self { worker_start_factor: 1.0, limit_factor: 1.0 }
    }
}

/// A search's inputs, before any join is built.
pub struct Unjoined<'a> {
    pub root: Root,
    pub rels: &'a [Rel],
    /// The estimates that checks of the data have corrected.
    pub checked: &'a [Correction],
    pub offers: &'a Offers,
    /// A hedge may change these for the rest of the search.
    pub rules: ModelRules,
    /// A hedge adds the estimates that it has changed.
    pub corrections: Vec<Correction>,
}

/// A finished input of a join.
#[derive(Clone, Copy)]
pub struct Built {
    pub rel: Rel,
    /// The model's view of it, if the search has a model.
    pub part: Option<Part>,
}

impl Built {
    /// Whether unique keys prove that it has at most one row.
    pub fn is_one_row(self) -> bool {
        match self.part {
            Some(part) => part.is_one_row,
            None => self.rel.has_one_row(),
        }
    }
}

/// A join that PostgreSQL has just made paths for.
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
    inputs.iter().flat_map(|&[left, right]| [[left, right], [right, left]])
}

/// Paths that hedges have added, and left to PostgreSQL's costing.
#[derive(Default)]
pub struct Offers {
    /// A path may be freed before the plan is made. But its node keeps its total cost, which so identifies it.
    total_costs: RefCell<Vec<f64>>,
}

impl Offers {
    pub fn add(&self, path: Path) {
        self.total_costs.borrow_mut().push(path.cost());
    }

    pub fn is_empty(&self) -> bool {
        self.total_costs.borrow().is_empty()
    }

    /// Whether this node of the finished plan was made from an offered path.
    pub fn has(&self, node: Plan) -> bool {
        self.total_costs.borrow().contains(&node.total_cost())
    }
}

/// The finished plan, and one of its searches.
pub struct Planned<'a> {
    pub plan: Statement,
    /// The cost of the dearest path that the search has left.
    pub most_cost: f64,
    /// The search's join is more likely to have no rows than some.
    pub is_likely_empty: bool,
    /// A check or a hedge has raised one of the search's row estimates.
    pub has_raised_estimate: bool,
    pub offers: &'a Offers,
}

/// The number of rows that a LIMIT reads of this query level's join. `None` without a LIMIT, and if a step
/// between the two needs more rows than it gives.
pub fn rows_wanted(root: Root) -> Option<f64> {
    let query = root.query();
    let needs_more = query.has_aggregates()
        || query.has_windows()
        || !query.grouping().is_empty()
        || !query.distinct().is_empty();
    // Below 1, the field is a share of the rows, as for a cursor.
    let rows = root.tuple_fraction();
    if rows >= 1.0 && !needs_more { Some(rows) } else { None }
}

/// The plan for ORDER BY and LIMIT that bets on nothing: it joins all rows, and picks the first of them.
pub struct TopN {
    /// The rows that the LIMIT reads.
    pub wanted: f64,
    /// The join's cheapest path in total.
    pub cheapest: Path,
    /// The cost of picking the wanted rows from all.
    pub sort_cost: f64,
}

impl TopN {
    /// `None` unless the join is finished, and is its query level's whole join under a LIMIT.
    pub fn of(join: Rel) -> Option<Self> {
        let wanted = rows_wanted(join.root())?;
        if !join.is_whole() {
            return None;
        }
        let sort_cost = guc::cost_settings().top_n_row_cost(wanted) * join.rows();
        let cheapest = join.cheapest_total_path()?;
        Some(Self { wanted, cheapest, sort_cost })
    }
}
