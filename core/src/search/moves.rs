//! The annealer's moves. Each rearranges one *window* of the order, and tries to keep it connected.
//!
//! A *pull* brings a block of relations towards the front, and a *push* sends one towards the end.
//! Most blocks could not move alone without making a cross product, so a move carries along the
//! relations that the block needs, or that need it.

use crate::model::Model;
use crate::set::{self, Members};
use rand::Rng;

/// How often each kind of move is drawn. The remaining half are pushes, so that relations move
/// forward as often as back. A new first relation changes every prefix, which makes it dear to price
/// and seldom accepted, but without enough of them a replica would stay with the one it started from.
const NEW_FIRST_PERCENT: u32 = 12;
const PULL_PERCENT: u32 = 38;

/// One move in this many may take a block of several relations. Blocks get past orders that no move
/// of one relation improves, but they also break up more of what is good.
const BLOCK_ONE_IN: u32 = 3;

/// A new arrangement of the positions from `start` on. Its buffers are reused for every move.
pub(super) struct Move {
    pub start: usize,
    pub window: Vec<usize>,
    /// The relations that travel.
    carried: Vec<usize>,
    /// In a push, the bitset of the relations that stay ahead of the block.
    members: Vec<u64>,
}

/// The order that a move changes.
pub(super) struct Current<'a> {
    pub model: &'a Model,
    pub order: &'a [usize],
    pub position_of: &'a [usize],
}

impl Current<'_> {
    /// The position that `relation` must come after: that of its last prerequisite if it has any,
    /// or else that of its first neighbour.
    fn anchor(&self, relation: usize) -> Option<usize> {
        let position = |relation: usize| self.position_of[relation];
        if let Some(last) = self.model.prerequisites(relation).map(position).max() {
            return Some(last);
        }
        let neighbours = set::iter(self.model.neighbours(relation).iter().copied());
        neighbours.map(position).min()
    }
}

/// A number from 1 to `most`, with each power of two about as likely as the next. Short moves are
/// cheap to price and the likeliest to be accepted, but long ones must happen too.
fn short_distance(rng: &mut impl Rng, most: usize) -> usize {
    let scale = rng.random_range(1..=most.ilog2() + 1);
    rng.random_range(1..=most.min(1 << scale))
}

impl Move {
    /// Makes the buffers for orders of `size` relations.
    pub fn with_capacity(size: usize) -> Self {
        Self {
            start: 0,
            window: Vec::with_capacity(size),
            carried: Vec::with_capacity(size),
            members: set::empty(size),
        }
    }

    /// Draws a move on an order of at least three relations. It may leave the window empty.
    pub fn draw(&mut self, current: &Current, rng: &mut impl Rng) {
        let size = current.order.len();
        let kind = rng.random_range(0..100);
        let position = rng.random_range(1..size);
        let is_block = rng.random_ratio(1, BLOCK_ONE_IN);
        let length = if is_block { short_distance(rng, size - position) } else { 1 };

        if kind < NEW_FIRST_PERCENT {
            self.pull(current, position, position + 1, 0);
        } else if kind < NEW_FIRST_PERCENT + PULL_PERCENT {
            let to = position - short_distance(rng, position);
            self.pull(current, position, position + length, to);
        } else {
            // The first relation can be pushed but the last cannot, so the block starts one earlier.
            let from = position - 1;
            let end = from + length;
            let to = end + short_distance(rng, size - end);
            self.push(current, from, end, to);
        }
    }

    /// Makes a random move in `order`, legal or not. Half of them send a branch to the very end,
    /// where it can become one side of a bushy tree's topmost join.
    pub fn shake(&mut self, model: &Model, order: &mut [usize], rng: &mut impl Rng) {
        let position_of = set::positions(order);
        let current = Current { model, order, position_of: &position_of };
        let is_ordinary_move: bool = rng.random();
        if is_ordinary_move {
            self.draw(&current, rng);
        } else {
            let from = rng.random_range(1..order.len());
            self.push(&current, from, from + 1, order.len());
        }
        let end = self.start + self.window.len();
        order[self.start..end].copy_from_slice(&self.window);
    }

    /// Starts a new move, whose window begins at `start`.
    fn begin_at(&mut self, start: usize) {
        self.start = start;
        self.window.clear();
        self.carried.clear();
    }

    /// Moves the block `from..end` forward to `to`, with the relations that it needs to attach there.
    fn pull(&mut self, current: &Current, from: usize, end: usize, to: usize) {
        let order = current.order;
        let block = &order[from..end];
        self.begin_at(to);

        // Follow the anchors from the block until one lies before `to`. They are found last first.
        let mut position = from;
        while let Some(anchor) = current.anchor(order[position])
            && (to..position).contains(&anchor)
        {
            self.carried.push(order[anchor]);
            position = anchor;
        }

        if to == 0 {
            // The block leads, and its anchors form the path from it to the old first relation.
            self.window.extend_from_slice(block);
            self.window.extend_from_slice(&self.carried);
        } else {
            self.window.extend(self.carried.iter().rev());
            self.window.extend_from_slice(block);
        }

        // The relations that were overtaken follow in their old order.
        for &relation in &order[to..from] {
            if self.carried.last() == Some(&relation) {
                self.carried.pop();
            } else {
                self.window.push(relation);
            }
        }
    }

    /// Moves the block `from..end` back to just before `to`, with the relations that hang on it.
    /// The window stays empty if no relation can overtake the block.
    fn push(&mut self, current: &Current, from: usize, end: usize, to: usize) {
        let Current { model, order, .. } = *current;
        self.begin_at(from);
        set::assign(&mut self.members, &order[..from]);
        self.carried.extend_from_slice(&order[from..end]);

        for &relation in &order[end..to] {
            let would_lead = from == 0 && self.window.is_empty();
            let is_ready = model.prerequisites(relation).all(|needed| self.members.has(needed));
            if is_ready && (would_lead || model.attaches(&self.members, relation)) {
                set::insert(&mut self.members, relation);
                self.window.push(relation);
            } else {
                self.carried.push(relation);
            }
        }
        if !self.window.is_empty() {
            self.window.extend_from_slice(&self.carried);
        }
    }
}
