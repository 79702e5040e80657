//! The best bushy tree whose leaves keep a given order, by dynamic programming over its intervals.

use crate::host::Host;
use crate::model::{Input, Model, Part};
use crate::order::Order;
use crate::set::{self, Members, Span};
use crate::solution::Candidate;
use std::ops::Range;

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

/// `None` if no tree over `sequence` is legal. Sub-joins stop growing once the work passes about
/// `limit` steps. The work is added to `spent`.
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
        let share = limit.saturating_sub(splitter.steps) / start.isqrt();
        splitter.grow_from(start, splitter.steps + share, host);
    }
    splitter.grow_from(0, usize::MAX, host);
    *spent += splitter.steps + size;

    let whole = splitter.starting_at[0].last().filter(|whole| whole.end == size)?;
    Some(Candidate { order: splitter.assemble(0, size), objective: model.objective(&whole.part) })
}

impl Splitter<'_> {
    /// Finds the trees for the intervals that begin at `start`, until `steps` passes `limit`.
    fn grow_from(&mut self, start: usize, limit: usize, host: &dyn Host) {
        let size = self.sequence.len();
        let part = *self.model.start(self.sequence[start]);
        self.ending_at[start + 1] = Some(Interval { start, split: start, end: start + 1, part });

        let mut reach = set::empty(size);
        for split in start + 1..=size {
            set::union_with(&mut reach, self.model.neighbours(self.sequence[split - 1]));
            let Some(left) = self.ending_at[split].take() else { continue };
            self.starting_at[start].push(left);
            if self.steps > limit {
                continue;
            }
            host.poll();

            let first_neighbour = (split..size).find(|&at| reach[..].has(self.sequence[at]));
            for index in 0..self.starting_at[split].len() {
                let right = self.starting_at[split][index];
                let is_connected = first_neighbour.is_some_and(|at| at < right.end);
                // Only the main spine may make a cross product, and only as the left-deep order does.
                let is_on_spine = start == 0 && right.end == split + 1;
                if is_connected || is_on_spine {
                    self.try_join(&left, &right);
                }
            }
        }
    }

    fn try_join(&mut self, left: &Interval, right: &Interval) {
        let model = self.model;
        let [left_span, right_span] = [left, right].map(|side| Span {
            position_of: &self.position_of,
            start: side.start,
            end: side.end,
        });
        // Finding the conditions takes longer when both sides are large.
        self.steps += 1 + left_span.size().min(right_span.size()) / 8;
        let joined = model.join_spans(
            self.sequence,
            Input { part: &left.part, members: &left_span },
            Input { part: &right.part, members: &right_span },
        );
        let Some(part) = joined else { return };

        let is_whole = right.end - left.start == self.sequence.len();
        let value = |part| if is_whole { model.objective(part) } else { model.outlook(part, 1) };
        let known = &self.ending_at[right.end];
        if known.as_ref().is_none_or(|known| value(&part) < value(&known.part)) {
            let interval = Interval { start: left.start, split: left.end, end: right.end, part };
            self.ending_at[right.end] = Some(interval);
        }
    }

    /// Lists the larger side of each join first, which keeps the nesting shallow.
    fn assemble(&self, mut start: usize, mut end: usize) -> Order {
        let mut smaller_sides = Vec::new();
        while end - start > 1 {
            let intervals = &self.starting_at[start];
            let split = intervals[intervals.partition_point(|interval| interval.end < end)].split;
            if split - start >= end - split {
                smaller_sides.push(self.assemble(split, end));
                end = split;
            } else {
                smaller_sides.push(self.assemble(start, split));
                start = split;
            }
        }
        let first = Order::Relation(self.sequence[start]);
        smaller_sides.into_iter().rev().fold(first, Order::join)
    }
}

/// A leaf or a join of a tree.
struct Node {
    /// The positions of the leaves under it.
    leaves: Range<usize>,
    sides: Option<[usize; 2]>,
}

/// The tree's leaves by position, then its joins. The top comes last.
fn nodes(tree: &Order, leaves: &[usize]) -> Vec<Node> {
    let position_of = set::positions(leaves);
    let mut nodes: Vec<_> =
        (0..leaves.len()).map(|at| Node { leaves: at..at + 1, sides: None }).collect();
    tree.try_fold(
        &mut |&relation| Some(position_of[relation]),
        &mut |left: usize, right: usize| {
            let leaves = nodes[left].leaves.start..nodes[right].leaves.end;
            nodes.push(Node { leaves, sides: Some([left, right]) });
            Some(nodes.len() - 1)
        },
    );
    nodes
}

/// The same tree's leaves, read outwards from `first`: each sub-join begins with a relation that
/// attaches to what came before. The intervals include all the tree's joins and many new ones, so
/// the best splits of this order are as good or better.
pub fn relinearise(model: &Model, tree: &Order, first: usize) -> Vec<usize> {
    let leaves = tree.sequence();
    let nodes = nodes(tree, &leaves);
    let mut sequence = Vec::with_capacity(leaves.len());
    let mut placed = set::empty(leaves.len());
    let mut unread = vec![nodes.len() - 1];
    while let Some(mut node) = unread.pop() {
        let is_entry = |&at: &usize| match sequence.is_empty() {
            true => leaves[at] == first,
            false => model.attaches(&placed, leaves[at]),
        };
        let entry = nodes[node].leaves.clone().find(is_entry).unwrap_or(nodes[node].leaves.start);

        // Walk down to the entry. The sides passed on the way are read next, the nearest first.
        while let Some([left, right]) = nodes[node].sides {
            let is_left = nodes[left].leaves.contains(&entry);
            unread.push(if is_left { right } else { left });
            node = if is_left { left } else { right };
        }
        sequence.push(leaves[entry]);
        set::insert(&mut placed, leaves[entry]);
    }
    sequence
}
