//! Hedges: rules that prefer a plan which stays tolerable when an estimate is wrong.
//!
//! Each is a file that opens with the query that needs it, and a line of [`HEDGES`]. The planner calls
//! them all through [`Hedges`], and names none. A hedge may change a row estimate before joins are
//! costed from it, or choose among paths. It never changes a path's cost.

mod anti_join_estimate;
mod early_sort;
mod empty_first;
mod false_start;
pub mod forecast;
mod matches;
mod no_rescan;
mod restrain_jit;
pub mod set;
mod spare_workers;
pub mod stages;
mod subquery_distinct;

use super::estimates::correction::Correction;
use crate::pg::{Rel, Rule};
pub use set::Hedges;
use stages::{Join, ModelRules, Planned, Unjoined};

/// By their names for `qjoin.disabled_hedges` and EXPLAIN. At each stage, they act in this order.
const HEDGES: &[(&str, &dyn Hedge)] = &[
    ("anti_join_estimate", &anti_join_estimate::AntiJoinEstimate),
    ("subquery_distinct", &subquery_distinct::SubqueryDistinct),
    ("early_sort", &early_sort::EarlySort),
    ("no_rescan", &no_rescan::NoRescan),
    ("empty_first", &empty_first::EmptyFirst),
    ("spare_workers", &spare_workers::SpareWorkers),
    ("false_start", &false_start::FalseStart),
    ("restrain_jit", &restrain_jit::RestrainJit),
];

/// A hedge implements the stages that it needs. They are listed in the order of planning, and one that
/// returns `true` has acted, which EXPLAIN then shows.
pub trait Hedge {
    /// Whether it also applies to a forced or pinned order.
    fn serves_written_orders(&self) -> bool {
        false
    }

    /// Gives counts of distinct values until the search of these relations ends. They hold for a pin too.
    fn count_distinct(&self, _: &[Rel]) -> Option<Rule> {
        None
    }

    /// Called before any join is built, and again if a check of the data has changed an estimate.
    fn before_joins(&self, _: &mut Unjoined) -> bool {
        false
    }

    /// It is told which estimates a check of the data has corrected.
    fn extend_model(&self, _: &mut ModelRules, _: &[Correction]) {}

    /// PostgreSQL has made the join's paths, but has neither gathered nor ranked them.
    fn choose_paths(&self, _: &mut Join) -> bool {
        false
    }

    /// Whether PostgreSQL should not put a Gather over the join's partial paths.
    fn withholds_workers(&self, _: &mut Join) -> bool {
        false
    }

    /// The join is finished, and nothing has been built over it.
    fn after_join(&self, _: &mut Join) -> bool {
        false
    }

    fn after_planning(&self, _: &Planned) -> bool {
        false
    }
}
