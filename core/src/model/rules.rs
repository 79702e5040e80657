//! Which joins are allowed: PostgreSQL's `join_is_legal`.
//!
//! The rules are simpler here, because the right-hand side of a *special* join (an outer, semi or
//! anti join) is always one relation of the graph. That relation *waits* until it is joined to a
//! part that holds the join's left-hand side.

use super::Model;
use super::conditions::Link;
use super::part::{Input, Part, lesser};
use crate::graph::{Deduplicated, JoinKind, SpecialJoin};
use crate::set::Members;

/// The positions of a join's inputs in arrays that hold a value for each. They say nothing about
/// which input becomes the outer side.
pub(super) const LEFT: usize = 0;
pub(super) const RIGHT: usize = 1;

/// `LEFT` for `RIGHT`, and the reverse.
#[inline]
pub(super) fn opposite(side: usize) -> usize {
    1 - side
}

/// How two parts must be joined.
pub(super) struct Shape {
    pub kind: JoinKind,
    /// The side that holds the special join's right-hand side.
    pub special_side: usize,
    /// See `SpecialJoin::keys`.
    keys: f64,
    /// Set if a semi join may run as an inner join with its right-hand side made unique.
    pub deduplicated: Option<Deduplicated>,
    /// The semi join's left-hand side is incomplete, so only the deduplicated form will do.
    pub must_deduplicate: bool,
    /// Whether each side reads the other's columns, and so must be a nested loop's inner side.
    pub is_lateral: [bool; 2],
    /// The relation that still waits after this join.
    pub waiting: Option<u16>,
}

impl Shape {
    pub const INNER: Self = Self {
        kind: JoinKind::Inner,
        special_side: RIGHT,
        keys: 0.0,
        deduplicated: None,
        must_deduplicate: false,
        is_lateral: [false; 2],
        waiting: None,
    };

    /// The share of preserved rows that find a match in a semi or anti join.
    #[inline]
    pub fn matched_share(&self, link: &Link) -> f64 {
        lesser(1.0, link.selectivity * self.keys)
    }
}

impl Model {
    /// The special join that a part waits for.
    fn waiting_join(&self, part: &Part) -> Option<&SpecialJoin> {
        let relation = usize::from(part.waiting?);
        self.graph.relations[relation].special.as_ref()
    }

    /// The relations whose columns a part reads. No join leaves such a reference open, so only a
    /// single relation can have any.
    fn lateral_references(&self, part: &Part) -> &[usize] {
        match part.single {
            Some(relation) => &self.graph.relations[usize::from(relation)].lateral,
            None => &[],
        }
    }

    /// How two disjoint parts must be joined, or `None` if they may not be.
    pub(super) fn legal_shape<L, R>(&self, left: &Input<L>, right: &Input<R>) -> Option<Shape>
    where
        L: Members + ?Sized,
        R: Members + ?Sized,
    {
        let left_reads = self.lateral_references(left.part);
        let right_reads = self.lateral_references(right.part);
        if !right.members.has_all(left_reads) || !left.members.has_all(right_reads) {
            return None;
        }
        let is_lateral = [!left_reads.is_empty(), !right_reads.is_empty()];
        if is_lateral[LEFT] && is_lateral[RIGHT] {
            return None;
        }

        if left.part.waiting.is_none() && right.part.waiting.is_none() {
            return Some(Shape { is_lateral, ..Shape::INNER });
        }
        self.special_shape(left, right, RIGHT, is_lateral)
            .or_else(|| self.special_shape(right, left, LEFT, is_lateral))
    }

    /// The shape of the special join that `special` waits for, if it can be made with `preserved`.
    fn special_shape<P, S>(
        &self,
        preserved: &Input<P>,
        special: &Input<S>,
        special_side: usize,
        is_lateral: [bool; 2],
    ) -> Option<Shape>
    where
        P: Members + ?Sized,
        S: Members + ?Sized,
    {
        let join = self.waiting_join(special.part)?;

        // A lateral relation gives other rows for each outer row, so it cannot be made unique once.
        let deduplicated = if is_lateral[special_side] { None } else { join.deduplicated };
        let has_left_hand_side = preserved.members.has_all(&join.after);
        let can_go_early = join.kind == JoinKind::Semi && deduplicated.is_some();
        if !has_left_hand_side && !can_go_early {
            return None;
        }
        if is_lateral[opposite(special_side)] {
            return None;
        }

        // If the preserved side waits too, this join would move inside another's right-hand side.
        // Only identity 3 of the optimizer's README allows that: `a LEFT JOIN b LEFT JOIN c` may
        // run as `a LEFT JOIN (b LEFT JOIN c)` if the condition between b and c is strict.
        if let Some(enclosing) = self.waiting_join(preserved.part) {
            let commutes =
                enclosing.kind == JoinKind::Left && join.kind == JoinKind::Left && join.strict;
            let takes_its_left_hand_side = special.members.has_any(&enclosing.after);
            if !commutes || takes_its_left_hand_side || is_lateral[special_side] {
                return None;
            }
        }

        Some(Shape {
            kind: join.kind,
            special_side,
            keys: join.keys.unwrap_or(special.part.rows),
            deduplicated,
            must_deduplicate: !has_left_hand_side,
            is_lateral,
            waiting: preserved.part.waiting,
        })
    }

    /// The relations that must precede `relation` in a left-deep order, unless it comes first: those
    /// that it reads, and the left-hand side of its special join if it cannot be deduplicated.
    pub fn prerequisites(&self, relation: usize) -> impl Iterator<Item = usize> {
        let relation = &self.graph.relations[relation];
        let left_hand_side: &[usize] = match &relation.special {
            Some(join) if join.deduplicated.is_none() => &join.after,
            _ => &[],
        };
        left_hand_side.iter().chain(&relation.lateral).copied()
    }
}
