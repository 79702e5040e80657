//! What the model remembers of some joined relations.

use super::emptiness::Emptiness;
use super::path_kinds::{PATH_KINDS, SERIAL};

/// Row counts this close differ only by the order of multiplication. Each product is rounded by
/// about 1e-16, so this leaves room for thousands of them, and is far below any real difference.
const ROWS_TOLERANCE: f64 = 1e-12;

/// Enough to price any later join, as a `RelOptInfo` with its paths is for PostgreSQL.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub rows: f64,
    /// The product of all sizes and selectivities, which may be far below one row.
    pub(crate) unrounded_rows: f64,
    /// Bytes per row.
    pub(super) width: f64,
    /// The cheapest cost on each kind of path. Under C_out, the sizes of all joins below this one.
    pub(super) cost: [f64; PATH_KINDS],
    /// The relation, if there is only one.
    pub(super) single: Option<u16>,
    /// A relation whose special join still waits for its left-hand side.
    pub(super) waiting: Option<u16>,
    /// It holds a relation that parallel workers may not read.
    pub(super) leader_only: bool,
    /// It has the columns that the query sorts by.
    pub(super) has_sort_key: bool,
    /// Unique keys guarantee at most one row.
    pub is_one_row: bool,
    pub emptiness: Emptiness,
}

/// One input of a join.
pub struct Input<'a, M: ?Sized> {
    pub part: &'a Part,
    pub members: &'a M,
}

/// Bounds on how the energy of a whole order changes. An infinite bound means that none is known.
pub struct Change {
    pub least: f64,
    pub most: f64,
}

impl Part {
    /// Whether every way to go on from `other`, over the same relations, is as cheap from here.
    #[inline]
    pub fn dominates(&self, other: &Part) -> bool {
        self.can_replace(other) && (0..PATH_KINDS).all(|kind| self.cost[kind] <= other.cost[kind])
    }

    /// Whether the same joins can follow this part as `other`, and none of them adds more cost.
    #[inline]
    fn can_replace(&self, other: &Part) -> bool {
        self.waiting == other.waiting
            && self.rows <= other.rows * (1.0 + ROWS_TOLERANCE)
            && self.is_one_row >= other.is_one_row
            && self.emptiness >= other.emptiness
    }

    /// What putting this part in the place of `old`, over the same relations, can do to an order.
    #[inline]
    pub fn change_from(&self, old: &Part) -> Change {
        let mut least = f64::INFINITY;
        let mut most = f64::NEG_INFINITY;
        for kind in 0..PATH_KINDS {
            // A kind of path that is closed in both gives NaN, which `min` and `max` pass over.
            let rise = self.cost[kind] - old.cost[kind];
            least = least.min(rise);
            most = most.max(rise);
        }
        Change {
            least: if old.can_replace(self) { least } else { f64::NEG_INFINITY },
            most: if self.can_replace(old) { most } else { f64::INFINITY },
        }
    }

    /// Whether a special join in it still lacks its left-hand side.
    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// Adds the same cost to every kind of path.
    #[inline]
    pub fn add_cost(&mut self, cost: f64) {
        for path_cost in &mut self.cost {
            *path_cost += cost;
        }
    }

    /// The cost of its cheapest kind of path.
    #[inline]
    pub(super) fn least_cost(&self) -> f64 {
        self.cost.into_iter().fold(f64::INFINITY, lesser)
    }

    /// The paper's C_out: the sizes of all its joins.
    #[inline]
    pub(super) fn cout(&self) -> f64 {
        let topmost_join = if self.single.is_some() { 0.0 } else { self.rows };
        self.cost[SERIAL] + topmost_join
    }
}

/// `f64::min` as one instruction. A NaN in `candidate` loses.
#[inline]
pub(super) fn lesser(best: f64, candidate: f64) -> f64 {
    if candidate < best { candidate } else { best }
}

/// `f64::max` as one instruction. A NaN in `candidate` loses.
#[inline]
pub(super) fn greater(best: f64, candidate: f64) -> f64 {
    if candidate > best { candidate } else { best }
}
