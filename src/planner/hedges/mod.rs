//! Hedges: rules that prefer a plan which stays tolerable when an estimate is wrong.
//!
//! A hedge may change a row estimate before joins are costed from it, offer a path, or drop one. It never
//! changes a path's cost.
//!
//! Each has a file here, which opens with the query that needs it, and a line in [`HEDGES`]. The planner calls
//! it through [`set::Hedges`]. Three hedges also steer the search for an order, which comes before any path.
//! That part is with the search, and the planner switches it on by [`set::Hedges::allows`]:
//!
//! - `no_rescan` in `qjoin_core::model::no_rescan`,
//! - `empty_first` in `qjoin_core::model::emptiness` and `estimates::empty_tables`,
//! - `early_sort` in `orders::first_rows`.
//!
//! `forecast`, `set` and `stages` are not hedges, but what the hedges share.

pub mod anti_join_estimate;
pub mod early_sort;
pub mod empty_first;
pub mod false_start;
pub mod forecast;
pub mod no_rescan;
pub mod restrain_jit;
pub mod set;
pub mod spare_workers;
pub mod stages;
pub mod subquery_distinct;

use crate::pg::nodes::planner::Rel;
use crate::pg::optimizer::distinct::DistinctRule;
use crate::planner::freedom::Freedom;
use stages::{BuiltJoin, Planned, Unjoined};

/// At each stage, the hedges act in this order.
const HEDGES: &[&dyn Hedge] = &[
    &anti_join_estimate::AntiJoinEstimate,
    &subquery_distinct::SubqueryDistinct,
    &early_sort::EarlySort,
    &no_rescan::NoRescan,
    &empty_first::EmptyFirst,
    &spare_workers::SpareWorkers,
    &false_start::FalseStart,
    &restrain_jit::RestrainJit,
];

/// A hedge has a name, and implements the stages that it needs. Those are listed in the order of planning.
/// A stage returns `true` if the hedge has acted, which EXPLAIN then shows.
pub trait Hedge {
    /// Its name in `qjoin.disabled_hedges` and in EXPLAIN.
    fn name(&self) -> &'static str;

    /// The least freedom that a search must have for this hedge. Most leave a forced or pinned order alone.
    fn least_freedom(&self) -> Freedom {
        Freedom::Directed
    }

    /// Gives the planner other counts of distinct values, until the search of these relations ends. They
    /// hold for a pin too.
    fn count_distinct(&self, _rels: &[Rel]) -> Option<DistinctRule> {
        None
    }

    /// Is called before any join is built, and again if a check of the data has corrected an estimate.
    fn before_joins(&self, _inputs: &mut Unjoined) -> bool {
        false
    }

    /// Is called when PostgreSQL has made a join's paths, but has neither gathered nor ranked them.
    fn choose_paths(&self, _join: &mut BuiltJoin) -> bool {
        false
    }

    /// Whether PostgreSQL should not put a Gather over the join's partial paths.
    fn withholds_workers(&self, _join: &mut BuiltJoin) -> bool {
        false
    }

    /// Is called when a join is finished, and nothing has been built over it.
    fn after_join(&self, _join: &mut BuiltJoin) -> bool {
        false
    }

    /// Is called once for each search when the statement's plan is made. The paths may be freed by then.
    fn after_planning(&self, _planned: &Planned) -> bool {
        false
    }
}
