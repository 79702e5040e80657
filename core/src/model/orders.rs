//! Questions about joins and orders that the caller has already chosen.

use super::Model;
use super::part::{Input, Part};
use super::path_kinds::PATH_KINDS;
use super::rows::{MAX_COUT_ROWS, MAX_POSTGRES_ROWS};
use crate::order::Order;
use crate::set::{self, Span};

/// To see by what factor a join changes the rows, it is given this many. That is so far above the
/// floor of one row that rounding hides nothing, and far below `MAX_POSTGRES_ROWS`.
const MANY_ROWS: f64 = 1e15;

/// A position that no span holds, for the relations that an order leaves out.
const NOWHERE: usize = usize::MAX / 2;

/// A priced subtree of an order, and the positions of its relations.
struct Subtree<'a> {
    part: Part,
    span: Span<'a>,
}

/// What a join does to each row that comes into it.
#[derive(Clone, Copy)]
pub(crate) struct RowEffect {
    /// The number of rows that it becomes.
    pub growth: f64,
    pub cost: f64,
}

impl Model {
    /// Prices any tree in which no relation comes twice. It need not hold every relation. Returns
    /// `None` if a rule forbids one of its joins.
    pub fn evaluate(&self, order: &Order) -> Option<Part> {
        let sequence = order.sequence();
        let mut position_of = vec![NOWHERE; self.size()];
        for (position, &relation) in sequence.iter().enumerate() {
            position_of[relation] = position;
        }
        let position_of = &position_of[..];

        let mut price_scan = |&relation: &usize| {
            let start = position_of[relation];
            let span = Span { position_of, start, end: start + 1 };
            Some(Subtree { part: *self.start(relation), span })
        };
        let mut price_join = |left: Subtree, right: Subtree| {
            let part = self.join_spans(
                &sequence,
                Input { part: &left.part, members: &left.span },
                Input { part: &right.part, members: &right.span },
            )?;
            let span = Span { position_of, start: left.span.start, end: right.span.end };
            Some(Subtree { part, span })
        };
        let whole = order.try_fold(&mut price_scan, &mut price_join)?;
        Some(whole.part)
    }

    /// Corrects the size of `join`. `rows` is given the model's estimate, and returns the right
    /// number. Every join that holds all of these relations changes by the same factor, so smaller
    /// joins must be calibrated first.
    pub fn calibrate(&mut self, join: &Order, rows: impl FnOnce(f64) -> f64) {
        let Some(part) = self.evaluate(join) else { return };
        let wanted = rows(part.rows);
        let estimate = part.unrounded_rows;
        // No factor mends an estimate of zero.
        if wanted != part.rows && estimate > 0.0 {
            self.conditions.add_correction(join.sequence(), wanted / estimate);
        }
    }

    /// Whether `calibrate` has changed the size of any join.
    pub fn is_calibrated(&self) -> bool {
        self.conditions.has_corrections()
    }

    /// What joining `relation` to a stream of `rows` rows of `partner` does to each of them. The
    /// relations that must precede `relation` are taken to be in the stream already.
    pub(crate) fn per_row_effect(
        &self,
        partner: usize,
        relation: usize,
        rows: f64,
    ) -> Option<RowEffect> {
        let members = set::of(self.size(), self.prerequisites(relation).chain([partner]));
        let free_stream_of = |rows: f64| Part {
            rows,
            unrounded_rows: rows,
            cost: [0.0; PATH_KINDS],
            single: None,
            waiting: None,
            is_one_row: false,
            ..*self.start(partner)
        };

        let joined = self.extend(&free_stream_of(rows), &members[..], relation)?;
        if self.physical.is_none() {
            let growth = joined.rows / rows;
            return Some(RowEffect { growth, cost: growth });
        }
        let joined_to_many = self.extend(&free_stream_of(MANY_ROWS), &members[..], relation)?;
        Some(RowEffect {
            growth: joined_to_many.rows / MANY_ROWS,
            cost: self.without_penalties(self.energy(&joined)) / rows,
        })
    }

    /// The rows of each prefix of a legal left-deep order, without any floor or hedge.
    pub fn sizes(&self, sequence: &[usize]) -> Vec<f64> {
        let position_of = set::positions(sequence);
        let mut prefix = *self.start(sequence[0]);
        let mut sizes = vec![prefix.rows];
        for (position, &relation) in sequence.iter().enumerate().skip(1) {
            let members = Span { position_of: &position_of, start: 0, end: position };
            let inflated =
                Part { rows: MANY_ROWS, unrounded_rows: MANY_ROWS, is_one_row: false, ..prefix };
            let Some(next) = self.extend(&inflated, &members, relation) else { break };
            sizes.push(sizes[position - 1] * next.rows / MANY_ROWS);
            prefix = next;
        }
        sizes
    }

    /// Whether an f64 could hold every step of this left-deep order: no row count is out of range,
    /// and the first coefficient is not too small to change the sum. If not, a solver may have
    /// taken different orders for equal, and cannot call its answer optimal.
    pub fn resolves(&self, sequence: &[usize]) -> bool {
        let position_of = set::positions(sequence);
        let most_rows = if self.physical.is_some() { MAX_POSTGRES_ROWS } else { MAX_COUT_ROWS };
        let mut prefix = *self.start(sequence[0]);
        let mut first_coefficient = f64::INFINITY;
        for (position, &relation) in sequence.iter().enumerate().skip(1) {
            let members = Span { position_of: &position_of, start: 0, end: position };
            let Some(next) = self.extend(&prefix, &members, relation) else { return false };
            if next.rows >= most_rows {
                return false;
            }
            // An anti join may rightly leave no rows, but an inner join of inputs with rows cannot.
            let inputs_have_rows = prefix.rows > 0.0 && self.start(relation).rows > 0.0;
            if !next.rows.is_normal() && inputs_have_rows && !self.has_rules {
                return false;
            }
            if position == 1 {
                first_coefficient = self.energy(&next);
            }
            prefix = next;
        }
        first_coefficient == 0.0 || first_coefficient > self.objective(&prefix) * f64::EPSILON
    }
}
