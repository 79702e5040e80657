//! Joining two parts. This is the *step* that the solvers count, and where they spend their time.

use super::Model;
use super::emptiness::{self, Emptiness};
use super::part::{Input, Part, lesser};
use super::path_kinds::{self, SERIAL};
use super::rows::{MAX_COUT_ROWS, MAX_POSTGRES_ROWS, clamp_rows, join_size, keeps_one_row};
use super::rules::Shape;
use crate::graph::JoinKind;
use crate::set::{Members, Span};

impl Model {
    /// Joins `relation` to the prefix `part`, which holds `members`. Returns `None` if a rule
    /// forbids that. Cross products are allowed.
    #[inline]
    pub fn extend<M: Members + ?Sized>(
        &self,
        part: &Part,
        members: &M,
        relation: usize,
    ) -> Option<Part> {
        let left = Input { part, members };
        let right = Input { part: self.start(relation), members: &relation };
        self.join(left, right, &[relation])
    }

    /// Joins two disjoint spans of `sequence`.
    pub fn join_spans(
        &self,
        sequence: &[usize],
        left: Input<Span>,
        right: Input<Span>,
    ) -> Option<Part> {
        let mut larger = left;
        let mut smaller = right;
        if larger.members.size() < smaller.members.size() {
            std::mem::swap(&mut larger, &mut smaller);
        }
        let smaller_relations = &sequence[smaller.members.start..smaller.members.end];
        self.join(larger, smaller, smaller_relations)
    }

    /// Joins two disjoint parts, as `make_join_rel` does: either may become the outer side. Returns
    /// `None` if a rule forbids the join, or if no method can run it.
    ///
    /// `right_relations` lists the members of `right`. The work grows with that list, so `right`
    /// should be the input with fewer relations.
    #[inline]
    pub fn join<L: Members + ?Sized, R: Members + ?Sized>(
        &self,
        left: Input<L>,
        right: Input<R>,
        right_relations: &[usize],
    ) -> Option<Part> {
        let shape = if self.has_rules { self.legal_shape(&left, &right)? } else { Shape::INNER };
        let mut link =
            self.conditions.link(&self.graph, left.members, right.members, right_relations);

        // PostgreSQL would size this cross product as a semi join, far too low.
        if shape.must_deduplicate && link.conditions == 0 && self.physical.is_some() {
            return None;
        }
        // These joins add no NULL rows, so it does not matter when a condition is applied.
        if matches!(shape.kind, JoinKind::Inner | JoinKind::Semi) {
            link.selectivity *= link.afterwards;
            link.afterwards = 1.0;
        }

        let rows = join_size(&shape, &link, [left.part.rows, right.part.rows]);
        let mut joined = Part {
            rows: lesser(MAX_COUT_ROWS, rows),
            unrounded_rows: 0.0,
            width: left.part.width + right.part.width - link.spent_width,
            cost: path_kinds::serial_only(0.0),
            single: None,
            waiting: shape.waiting,
            leader_only: left.part.leader_only || right.part.leader_only,
            is_one_row: false,
            has_sort_key: left.part.has_sort_key || right.part.has_sort_key,
            emptiness: Emptiness::UNLIKELY,
        };

        if let Some(physical) = &self.physical {
            let inputs = [left.part, right.part];
            let unrounded_inputs = [left.part.unrounded_rows, right.part.unrounded_rows];
            let unrounded_rows = join_size(&shape, &link, unrounded_inputs);
            joined.rows = clamp_rows(rows);
            joined.unrounded_rows = lesser(MAX_POSTGRES_ROWS, unrounded_rows);
            joined.is_one_row = keeps_one_row(physical, &shape, &link, inputs);
            if physical.settings.prefers_empty_first() {
                joined.emptiness = if self.guesses_empty_joins {
                    emptiness::of_join(&shape, inputs, joined.unrounded_rows)
                } else {
                    emptiness::of_inputs(&shape, inputs)
                };
            }

            physical.price(&shape, &link, left, right, &mut joined);

            // Work that an empty input would spare counts for less. That is left out where it could
            // take a share off a penalty, and for a plan that streams, which reads its sides together.
            if joined.emptiness > Emptiness::UNLIKELY
                && !self.may_pay_penalties
                && !physical.path_kinds.is_for_first_rows()
            {
                emptiness::discount(&shape, inputs, &mut joined);
            }
        } else {
            joined.cost[SERIAL] = left.part.cout() + right.part.cout();
        }

        let has_path = joined.least_cost() < f64::INFINITY;
        if has_path { Some(joined) } else { None }
    }
}
