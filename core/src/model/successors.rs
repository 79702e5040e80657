//! Which relations a left-deep search tries next. It leaves out the cross products that can be
//! avoided, as `join_search_one_level` does.

use super::Model;
use super::part::{Input, Part};
use crate::set::{self, Members};

impl Model {
    /// Whether an order may begin with `relation` and go on with any of its neighbours.
    pub fn can_lead(&self, relation: usize) -> bool {
        if let Some(physical) = &self.physical
            && !physical.path_kinds.can_lead(self.start(relation))
        {
            return false;
        }
        self.prerequisites(relation).next().is_none()
    }

    /// The relations that can lead, in ascending order.
    pub(crate) fn leaders(&self) -> impl Iterator<Item = usize> {
        (0..self.size()).filter(|&relation| self.can_lead(relation))
    }

    /// Whether joining `relation` to the bitset `members` is no avoidable cross product. A relation
    /// without any condition may come anywhere, as in PostgreSQL.
    #[inline]
    pub fn attaches(&self, members: &[u64], relation: usize) -> bool {
        let mut neighbours_in_members = 0;
        let mut all_neighbours = 0;
        for (neighbours, members) in self.neighbours(relation).iter().zip(members) {
            neighbours_in_members |= neighbours & members;
            all_neighbours |= neighbours;
        }
        neighbours_in_members != 0 || all_neighbours == 0
    }

    /// Whether `relation` may follow a prefix: it attaches, or no relation with a condition can.
    #[inline]
    pub fn may_follow(&self, prefix: &Part, members: &[u64], relation: usize) -> bool {
        self.attaches(members, relation) || self.is_stuck(prefix, members)
    }

    /// Whether no neighbour of a prefix can legally be joined to it, so that only a cross product
    /// can go on.
    fn is_stuck(&self, prefix: &Part, members: &[u64]) -> bool {
        let left = Input { part: prefix, members };
        for relation in set::iter(members.iter().map(|word| !word)) {
            // The last word has more bits than there are relations.
            if relation >= self.size() {
                break;
            }
            if !set::overlap(self.neighbours(relation), members) {
                continue;
            }
            let right = Input { part: self.start(relation), members: &relation };
            if self.legal_shape(&left, &right).is_some() {
                return false;
            }
        }
        true
    }

    /// Calls `visit` with every relation that may follow a prefix, and with the longer prefix that
    /// results. `reach` is the union of the members' neighbours.
    #[inline]
    pub fn successors(
        &self,
        prefix: &Part,
        members: &[u64],
        reach: &[u64],
        mut visit: impl FnMut(usize, Part),
    ) {
        let isolated = &self.neighbours.isolated[..];
        let attaching =
            (0..members.len()).map(|word| (reach[word] | isolated[word]) & !members[word]);
        let mut has_joined_neighbour = false;
        for relation in set::iter(attaching) {
            if let Some(part) = self.extend(prefix, members, relation) {
                has_joined_neighbour |= !isolated.has(relation);
                visit(relation, part);
            }
        }
        if has_joined_neighbour || !self.is_stuck(prefix, members) {
            return;
        }

        // A cross product cannot be avoided, so try all the relations that were not tried above.
        for relation in 0..self.size() {
            if members.has(relation) || reach.has(relation) || isolated.has(relation) {
                continue;
            }
            if let Some(part) = self.extend(prefix, members, relation) {
                visit(relation, part);
            }
        }
    }
}
