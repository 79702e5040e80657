//! Which joins are allowed: PostgreSQL's `join_is_legal`, for right-hand sides of one relation,
//! and the rule that keeps cross products out of the search.

use super::Model;
use super::conditions::Link;
use super::part::{Input, Part, lesser};
use crate::graph::{Deduplicated, JoinKind, SpecialJoin};
use crate::set::{self, Members};

/// The positions of a join's inputs in arrays that hold a value for each.
pub(super) const LEFT: usize = 0;
pub(super) const RIGHT: usize = 1;

/// How two parts must be joined.
pub(super) struct Shape {
    pub kind: JoinKind,
    /// The side that holds the special join's right-hand side.
    pub special_side: usize,
    keys: f64,
    pub deduplicated: Option<Deduplicated>,
    /// The semi join's left-hand side is incomplete, so only the deduplicated form will do.
    pub must_deduplicate: bool,
    /// Whether each side reads the other's columns, and so must be a nested loop's inner side.
    pub is_lateral: [bool; 2],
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

fn holds_all<M: Members + ?Sized>(members: &M, relations: &[usize]) -> bool {
    relations.iter().all(|&relation| members.has(relation))
}

impl Model {
    fn waiting_join(&self, part: &Part) -> Option<&SpecialJoin> {
        self.graph.relations[usize::from(part.waiting?)].special.as_ref()
    }

    /// Joins never leave a lateral reference open, so only a single relation can have one.
    fn lateral_references(&self, part: &Part) -> &[usize] {
        part.single.map_or(&[], |relation| &self.graph.relations[usize::from(relation)].lateral)
    }

    pub(super) fn legal_shape<L, R>(&self, left: &Input<L>, right: &Input<R>) -> Option<Shape>
    where
        L: Members + ?Sized,
        R: Members + ?Sized,
    {
        let references = [left.part, right.part].map(|part| self.lateral_references(part));
        if !holds_all(right.members, references[LEFT])
            || !holds_all(left.members, references[RIGHT])
        {
            return None;
        }
        let is_lateral = references.map(|relations| !relations.is_empty());
        if is_lateral == [true; 2] {
            return None;
        }
        if left.part.waiting.is_none() && right.part.waiting.is_none() {
            return Some(Shape { is_lateral, ..Shape::INNER });
        }
        self.special_shape(left, right, RIGHT, is_lateral)
            .or_else(|| self.special_shape(right, left, LEFT, is_lateral))
    }

    /// The special join that `special` waits for, if it can be made with `preserved`.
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
        let deduplicated = join.deduplicated.filter(|_| !is_lateral[special_side]);
        let complete = holds_all(preserved.members, &join.after);
        let can_go_early = join.kind == JoinKind::Semi && deduplicated.is_some();
        if !(complete || can_go_early) || is_lateral[1 - special_side] {
            return None;
        }
        if let Some(outer) = self.waiting_join(preserved.part) {
            // a LEFT JOIN b LEFT JOIN c may run as a LEFT JOIN (b LEFT JOIN c), if it is strict.
            let commutes = [outer.kind, join.kind] == [JoinKind::Left; 2] && join.strict;
            let overlaps = outer.after.iter().any(|&relation| special.members.has(relation));
            if !commutes || overlaps || is_lateral[special_side] {
                return None;
            }
        }
        Some(Shape {
            kind: join.kind,
            special_side,
            keys: join.keys.unwrap_or(special.part.rows),
            deduplicated,
            must_deduplicate: !complete,
            is_lateral,
            waiting: preserved.part.waiting,
        })
    }

    /// The relations that must precede `relation`, unless it is deduplicated or comes first.
    pub fn prerequisites(&self, relation: usize) -> impl Iterator<Item = usize> {
        let relation = &self.graph.relations[relation];
        let special = relation.special.iter().filter(|join| join.deduplicated.is_none());
        special.flat_map(|join| &join.after).chain(&relation.lateral).copied()
    }

    /// Whether joining `relation` to the bitset `members` is no avoidable cross product.
    /// A relation without any condition may come anywhere, as in PostgreSQL.
    #[inline]
    pub fn attaches(&self, members: &[u64], relation: usize) -> bool {
        let (mut shared, mut any) = (0, 0);
        for (neighbours, members) in self.neighbours(relation).iter().zip(members) {
            shared |= neighbours & members;
            any |= neighbours;
        }
        shared != 0 || any == 0
    }

    /// Whether `relation` may follow a prefix: it attaches, or no relation with a condition can.
    #[inline]
    pub fn may_follow(&self, prefix: &Part, members: &[u64], relation: usize) -> bool {
        self.attaches(members, relation) || self.is_stuck(prefix, members)
    }

    fn is_stuck(&self, prefix: &Part, members: &[u64]) -> bool {
        let outside = set::iter(members.iter().map(|word| !word));
        !outside.take_while(|&relation| relation < self.size()).any(|relation| {
            let connected = self.neighbours(relation).iter().zip(members).any(|(a, b)| a & b != 0);
            let right = Input { part: self.start(relation), members: &relation };
            connected && self.legal_shape(&Input { part: prefix, members }, &right).is_some()
        })
    }

    /// Calls `visit` with every relation that may follow a prefix, and the longer prefix.
    /// `reach` is the union of the members' neighbours.
    #[inline]
    pub fn successors(
        &self,
        prefix: &Part,
        members: &[u64],
        reach: &[u64],
        mut visit: impl FnMut(usize, Part),
    ) {
        let isolated = &self.neighbours.isolated[..];
        let nearby = (0..members.len()).map(|word| (reach[word] | isolated[word]) & !members[word]);
        let mut advanced = false;
        for relation in set::iter(nearby) {
            if let Some(part) = self.extend(prefix, members, relation) {
                advanced |= !isolated.has(relation);
                visit(relation, part);
            }
        }
        if advanced || !self.is_stuck(prefix, members) {
            return;
        }
        let far = |&r: &usize| !members.has(r) && !reach.has(r) && !isolated.has(r);
        for relation in (0..self.size()).filter(far) {
            if let Some(part) = self.extend(prefix, members, relation) {
                visit(relation, part);
            }
        }
    }
}
