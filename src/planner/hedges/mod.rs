//! Hedges: rules that prefer a plan which stays tolerable when an estimate is wrong.
//!
//! Each has a file of its name, and a line in [`table`]. A hedge may change a row estimate before
//! joins are costed from it, or choose among paths. It never changes a path's cost.

pub mod anti_join_estimate;
pub mod early_sort;
pub mod empty_first;
pub mod false_start;
pub mod forecast;
mod matches;
pub mod no_rescan;
pub mod restrain_jit;
pub mod spare_workers;
pub mod subquery_distinct;
pub mod table;

use super::freedom::Freedom;
use crate::pg::nodes::{Rel, Root};
use crate::settings;
use qjoin_core::model::Part;
use std::cell::Cell;
use table::{Hedge, HedgeSet};

/// The hedges that one search may use, and those that have acted.
pub struct Hedges {
    allowed: HedgeSet,
    acted: Cell<HedgeSet>,
}

impl Hedges {
    pub fn new(freedom: Freedom) -> Self {
        let allowed = match freedom {
            Freedom::Paper => HedgeSet::default(),
            // An order does not say where to sort, so without these a pin could not repeat its plan.
            Freedom::Written => HedgeSet::of(&[Hedge::EarlySort, Hedge::FalseStart]),
            Freedom::Directed | Freedom::Full => HedgeSet::ALL,
        };
        Self { allowed: allowed.without(settings::disabled_hedges()), acted: Cell::default() }
    }

    pub fn allow(&self, hedge: Hedge) -> bool {
        self.allowed.contains(hedge)
    }

    /// Runs a hedge's rule if it is allowed. The rule returns whether it has changed anything.
    pub fn apply(&self, hedge: Hedge, rule: impl FnOnce() -> bool) -> bool {
        let has_acted = self.allow(hedge) && rule();
        if has_acted {
            self.acted.set(self.acted.get().with(hedge));
        }
        has_acted
    }

    pub fn acted(&self) -> HedgeSet {
        self.acted.get()
    }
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
    pub fn is_one_row(self, root: Root) -> bool {
        self.part.map_or_else(|| root.has_one_row(self.rel), |part| part.is_one_row)
    }
}

/// Each pair of inputs, either way round.
pub fn directions(inputs: &[[Built; 2]]) -> impl Iterator<Item = [Built; 2]> {
    inputs.iter().flat_map(|&[a, b]| [[a, b], [b, a]])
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
