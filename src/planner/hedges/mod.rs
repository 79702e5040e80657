//! Hedges: rules that prefer a plan which stays tolerable when an estimate is wrong.
//!
//! Each is a file that opens with the query that needs it, and a line of [`HEDGES`]. The planner calls
//! them all through [`Hedges`], and names none. A hedge may change a row estimate before joins are
//! costed from it, or choose among paths. It never changes a path's cost.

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
use crate::planner::estimates::correction::Correction;
use crate::planner::freedom::Freedom;
use stages::{BuiltJoin, ModelRules, Planned, Unjoined};

/// By their names for `qjoin.disabled_hedges` and EXPLAIN. At each stage, they act in this order.
/// Each has the least freedom that a search needs for it. A written order does not say where to sort, so
/// without two of them a pin could not repeat its plan.
const HEDGES: &[(&str, Freedom, &dyn Hedge)] = &[
    ("anti_join_estimate", Freedom::Directed, &anti_join_estimate::AntiJoinEstimate),
    ("subquery_distinct", Freedom::Directed, &subquery_distinct::SubqueryDistinct),
    ("early_sort", Freedom::Written, &early_sort::EarlySort),
    ("no_rescan", Freedom::Directed, &no_rescan::NoRescan),
    ("empty_first", Freedom::Directed, &empty_first::EmptyFirst),
    ("spare_workers", Freedom::Directed, &spare_workers::SpareWorkers),
    ("false_start", Freedom::Written, &false_start::FalseStart),
    ("restrain_jit", Freedom::Directed, &restrain_jit::RestrainJit),
];

/// A hedge implements the stages that it needs. They are listed in the order of planning, and one that
/// returns `true` has acted, which EXPLAIN then shows.
pub trait Hedge {
    /// Gives counts of distinct values until the search of these relations ends. They hold for a pin too.
    fn count_distinct(&self, _: &[Rel]) -> Option<DistinctRule> {
        None
    }

    /// Called before any join is built, and again if a check of the data has changed an estimate.
    fn before_joins(&self, _: &mut Unjoined) -> bool {
        false
    }

    /// It is told which estimates a check of the data has corrected.
    fn extend_model(&self, _: &mut ModelRules, _: &[Correction]) {}

    /// PostgreSQL has made the join's paths, but has neither gathered nor ranked them.
    fn choose_paths(&self, _: &mut BuiltJoin) -> bool {
        false
    }

    /// Whether PostgreSQL should not put a Gather over the join's partial paths.
    fn withholds_workers(&self, _: &mut BuiltJoin) -> bool {
        false
    }

    /// The join is finished, and nothing has been built over it.
    fn after_join(&self, _: &mut BuiltJoin) -> bool {
        false
    }

    fn after_planning(&self, _: &Planned) -> bool {
        false
    }
}
