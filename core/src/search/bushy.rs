//! The best bushy tree whose leaves keep a given order, by dynamic programming over its intervals.

use crate::host::Host;
use crate::model::{Model, Part};
use crate::order::Order;
use crate::set::{self, Span};
use std::ops::Range;

/// The best tree found for the positions from some start to `end`.
#[derive(Clone, Copy)]
struct Interval {
    end: usize,
    split: usize,
    part: Part,
}

/// Returns the tree and its objective, or nothing if no tree over `sequence` is legal.
/// Sub-joins stop growing once the work passes about `steps`. The work is added to `total`.
pub fn best_splits(
    model: &Model,
    sequence: &[usize],
    steps: usize,
    total: &mut usize,
    host: &dyn Host,
) -> Option<(Order, f64)> {
    let size = sequence.len();
    let position_of = set::positions(sequence);
    let span = |start, end| Span { position_of: &position_of, start, end };
    // For each start, the intervals that have a tree, shortest first.
    let mut from: Vec<Vec<Interval>> = vec![Vec::new(); size + 1];
    let mut ending_at: Vec<Option<Interval>> = vec![None; size + 1];
    let mut reach = set::empty(size);
    let mut spent = 0;
    for start in (0..size).rev() {
        let allowance = if start == 0 {
            usize::MAX
        } else {
            spent + steps.saturating_sub(spent) / start.isqrt()
        };
        let part = *model.start(sequence[start]);
        ending_at[start + 1] = Some(Interval { end: start + 1, split: start, part });
        reach.fill(0);
        let mut found = Vec::new();
        for split in start + 1..=size {
            set::union_with(&mut reach, model.neighbours(sequence[split - 1]));
            let Some(left) = ending_at[split].take() else { continue };
            found.push(left);
            if spent > allowance {
                continue;
            }
            host.poll();
            let nearest = (split..size).find(|&at| set::Members::has(&reach[..], sequence[at]));
            for right in &from[split] {
                // Only the main spine may make a cross product, and only as the left-deep order does.
                let on_spine = start == 0 && right.end == split + 1;
                if !on_spine && nearest.is_none_or(|nearest| nearest >= right.end) {
                    continue;
                }
                spent += 1 + (split - start).min(right.end - split) / 8;
                let inputs =
                    ((&left.part, &span(start, split)), (&right.part, &span(split, right.end)));
                let Some(part) = model.join_spans(sequence, inputs.0, inputs.1) else { continue };
                let is_whole = right.end - start == size;
                let value = |part: &Part| {
                    if is_whole { model.objective(part) } else { model.outlook(part, 1) }
                };
                let slot = &mut ending_at[right.end];
                if slot.is_none_or(|known| value(&part) < value(&known.part)) {
                    *slot = Some(Interval { end: right.end, split, part });
                }
            }
        }
        from[start] = found;
    }
    *total += spent + size;
    let whole = from[0].last().filter(|whole| whole.end == size)?;
    Some((assemble(&from, sequence, 0, size), model.objective(&whole.part)))
}

/// Lists the larger side of each join first, which keeps the nesting shallow.
fn assemble(from: &[Vec<Interval>], sequence: &[usize], mut start: usize, mut end: usize) -> Order {
    let mut later = Vec::new();
    while end - start > 1 {
        let split = from[start][from[start].partition_point(|interval| interval.end < end)].split;
        if split - start >= end - split {
            later.push(assemble(from, sequence, split, end));
            end = split;
        } else {
            later.push(assemble(from, sequence, start, split));
            start = split;
        }
    }
    later.into_iter().rev().fold(Order::Relation(sequence[start]), Order::join)
}

/// The same tree's leaves, read outwards from `first`: each sub-join begins with a relation that
/// attaches to what came before. The intervals include all the tree's joins and many new ones, so
/// the best splits of this order are as good or better.
pub fn relinearise(model: &Model, order: &Order, first: usize) -> Vec<usize> {
    let mut joins: Vec<([usize; 2], Range<usize>)> = Vec::new();
    let leaves = order.sequence();
    let position_of = set::positions(&leaves);
    // Nodes are the leaves by position, then the joins.
    let top = order.try_fold(
        &mut |&r| Some((position_of[r], position_of[r]..position_of[r] + 1)),
        &mut |left, right| {
            joins.push(([left.0, right.0], left.1.start..right.1.end));
            Some((leaves.len() + joins.len() - 1, left.1.start..right.1.end))
        },
    );
    let range = |node: usize| {
        node.checked_sub(leaves.len()).map_or(node..node + 1, |join| joins[join].1.clone())
    };
    let mut sequence = Vec::with_capacity(leaves.len());
    let mut placed = set::empty(leaves.len());
    let mut unread: Vec<usize> = top.map(|(node, _)| node).into_iter().collect();
    while let Some(mut node) = unread.pop() {
        let is_entry = |&at: &usize| {
            if sequence.is_empty() {
                leaves[at] == first
            } else {
                model.attaches(&placed, leaves[at])
            }
        };
        let entry = range(node).find(is_entry).unwrap_or(range(node).start);
        while let Some(join) = node.checked_sub(leaves.len()) {
            let [left, right] = joins[join].0;
            let (near, far) =
                if range(left).contains(&entry) { (left, right) } else { (right, left) };
            unread.push(far);
            node = near;
        }
        sequence.push(leaves[entry]);
        set::insert(&mut placed, leaves[entry]);
    }
    sequence
}
