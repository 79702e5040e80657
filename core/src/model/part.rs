//! What the model remembers of some joined relations.

use super::emptiness::Emptiness;
use super::path_kinds::{PATH_KINDS, SERIAL};

/// Row counts this close differ only by the order of multiplication.
const ROWS_TOLERANCE: f64 = 1e-12;

/// Enough to price any later join, as a `RelOptInfo` with its paths is for PostgreSQL.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub rows: f64,
    /// The product of all sizes and selectivities, which may be far below one row.
    pub(crate) unrounded_rows: f64,
    pub(super) width: f64,
    /// The cheapest cost on each kind of path. Under C_out, the sizes of all joins below this one.
    pub(super) cost: [f64; PATH_KINDS],
    /// The relation, if there is only one.
    pub(super) single: Option<u16>,
    /// A relation whose special join still waits for its left-hand side.
    pub(super) waiting: Option<u16>,
    pub(super) leader_only: bool,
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

/// Bounds on how the energy of a whole order changes.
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
        let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
        for (new, old) in self.cost.iter().zip(&old.cost) {
            // A kind of path that is closed in both gives NaN, which `min` and `max` pass over.
            least = least.min(new - old);
            most = most.max(new - old);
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

    #[inline]
    pub fn add_cost(&mut self, cost: f64) {
        self.cost.iter_mut().for_each(|each| *each += cost);
    }

    #[inline]
    pub(super) fn least_cost(&self) -> f64 {
        self.cost.into_iter().fold(f64::INFINITY, lesser)
    }

    /// The paper's C_out: the sizes of all its joins.
    #[inline]
    pub(super) fn cout(&self) -> f64 {
        self.cost[SERIAL] + if self.single.is_some() { 0.0 } else { self.rows }
    }
}

/// `f64::min` as one instruction. A NaN in `candidate` loses.
#[inline]
pub(super) fn lesser(best: f64, candidate: f64) -> f64 {
    if candidate < best { candidate } else { best }
}

#[inline]
pub(super) fn greater(best: f64, candidate: f64) -> f64 {
    if candidate > best { candidate } else { best }
}
