//! The best bushy tree whose leaves keep a given order, by dynamic programming over its intervals.
//!
//! An order has far fewer intervals than a join has subsets, so this reaches sizes that `subsets`
//! cannot. The intervals that start at position 0 form the *spine*, on which the whole tree is built.

use crate::host::Host;
use crate::model::{Input, Model, Part};
use crate::order::Order;
use crate::set::{self, Members, Span};
use crate::solution::Candidate;

/// A join counts as one more step for each this many relations on its smaller side, because their
/// conditions are looked up one by one. Without that, the budget of a large join would say little
/// about its time.
const RELATIONS_PER_STEP: usize = 8;

/// The best tree found for the positions `start..end`. Its two sides meet at `split`.
#[derive(Clone, Copy)]
struct Interval {
    start: usize,
    split: usize,
    end: usize,
    part: Part,
}

struct Splitter<'a> {
    model: &'a Model,
    sequence: &'a [usize],
    position_of: Vec<usize>,
    /// For each start, the intervals that have a tree, shortest first.
    starting_at: Vec<Vec<Interval>>,
    /// For the start at hand, the best tree so far for each end.
    ending_at: Vec<Option<Interval>>,
    steps: usize,
}

/// Finds the best tree over `sequence`, which lists every relation, or `None` if none is legal.
/// Sub-joins stop growing once the work passes about `limit` steps. The work is added to `spent`.
pub fn best_splits(
    model: &Model,
    sequence: &[usize],
    limit: usize,
    spent: &mut usize,
    host: &dyn Host,
) -> Option<Candidate> {
    let size = sequence.len();
    let mut splitter = Splitter {
        model,
        sequence,
        position_of: set::positions(sequence),
        starting_at: vec![Vec::new(); size + 1],
        ending_at: vec![None; size + 1],
        steps: 0,
    };
    // An interval's right side starts later than it does, so later starts come first.
    for start in (1..size).rev() {
        // Many starts need few steps, so each may take more than an even share of those that are
        // left. None but the last may take them all.
        let steps_left = limit.saturating_sub(splitter.steps);
        let share = steps_left / start.isqrt();
        splitter.grow_from(start, splitter.steps + share, host);
    }
    // The spine has no limit, since without it there would be no tree.
    splitter.grow_from(0, usize::MAX, host);
    *spent += splitter.steps + size;

    let longest = splitter.starting_at[0].last()?;
    if longest.end != size {
        return None;
    }
    Some(Candidate { order: splitter.assemble(0, size), objective: model.objective(&longest.part) })
}

impl Splitter<'_> {
    /// Finds the trees for the intervals that begin at `start`, until `steps` passes `limit`.
    fn grow_from(&mut self, start: usize, limit: usize, host: &dyn Host) {
        let size = self.sequence.len();
        let part = *self.model.start(self.sequence[start]);
        self.ending_at[start + 1] = Some(Interval { start, split: start, end: start + 1, part });

        // The neighbours of the positions `start..split`.
        let mut reach = set::empty(size);
        for split in start + 1..=size {
            set::union_with(&mut reach, self.model.neighbours(self.sequence[split - 1]));
            // Every way to make the interval that ends here has been tried, so its tree is final.
            let Some(left) = self.ending_at[split].take() else { continue };
            self.starting_at[start].push(left);
            if self.steps > limit {
                continue;
            }
            host.poll();

            let first_neighbour =
                (split..size).find(|&position| reach.has(self.sequence[position]));
            for index in 0..self.starting_at[split].len() {
                let right = self.starting_at[split][index];
                let is_connected = first_neighbour.is_some_and(|position| position < right.end);
                // Only the spine may make a cross product, and only as the left-deep order does.
                let is_on_spine = start == 0 && right.end == split + 1;
                if is_connected || is_on_spine {
                    self.try_join(&left, &right);
                }
            }
        }
    }

    /// Joins two adjacent intervals, and keeps the result if it is the best for their union so far.
    fn try_join(&mut self, left: &Interval, right: &Interval) {
        let model = self.model;
        let left_span = Span { position_of: &self.position_of, start: left.start, end: left.end };
        let right_span =
            Span { position_of: &self.position_of, start: right.start, end: right.end };
        let smaller_size = left_span.size().min(right_span.size());
        self.steps += 1 + smaller_size / RELATIONS_PER_STEP;
        let joined = model.join_spans(
            self.sequence,
            Input { part: &left.part, members: &left_span },
            Input { part: &right.part, members: &right_span },
        );
        let Some(part) = joined else { return };

        // An interval keeps only one tree, so the choice allows for the rows that its next join gets.
        let is_whole = right.end - left.start == self.sequence.len();
        let value = |part| if is_whole { model.objective(part) } else { model.outlook(part, 1) };
        let known = &self.ending_at[right.end];
        if known.as_ref().is_none_or(|known| value(&part) < value(&known.part)) {
            let interval = Interval { start: left.start, split: left.end, end: right.end, part };
            self.ending_at[right.end] = Some(interval);
        }
    }

    /// Writes out the tree for `start..end`, which must have one. It lists the larger side of each
    /// join first and recurses only into the smaller, which keeps the nesting shallow.
    fn assemble(&self, mut start: usize, mut end: usize) -> Order {
        let mut smaller_sides = Vec::new();
        while end - start > 1 {
            let intervals = &self.starting_at[start];
            let place = intervals.partition_point(|interval| interval.end < end);
            let split = intervals[place].split;
            if split - start >= end - split {
                smaller_sides.push(self.assemble(split, end));
                end = split;
            } else {
                smaller_sides.push(self.assemble(start, split));
                start = split;
            }
        }
        let mut tree = Order::Relation(self.sequence[start]);
        for side in smaller_sides.into_iter().rev() {
            tree = tree.join(side);
        }
        tree
    }
}
