//! The annealer's moves. Each rearranges one window of the order, and tries to keep it connected.

use crate::model::Model;
use crate::set;
use rand::Rng;

/// How often each kind of move is drawn. The rest are pushes.
const NEW_FIRST_PERCENT: u32 = 12;
const PULL_PERCENT: u32 = 38;

/// A new arrangement of the positions from `start` on. Its buffers are reused for every move.
pub(super) struct Move {
    pub start: usize,
    pub window: Vec<usize>,
    carried: Vec<usize>,
    members: Vec<u64>,
}

/// The order that a move changes.
pub(super) struct Current<'a> {
    pub model: &'a Model,
    pub order: &'a [usize],
    pub position_of: &'a [usize],
}

impl Current<'_> {
    /// The first position that `relation` can attach to.
    fn anchor(&self, relation: usize) -> Option<usize> {
        let position = |relation: usize| self.position_of[relation];
        let neighbours = set::iter(self.model.neighbours(relation).iter().copied());
        self.model
            .prerequisites(relation)
            .map(position)
            .max()
            .or_else(|| neighbours.map(position).min())
    }
}

/// A number from 1 to `most`, with each power of two about as likely as the next.
fn short_distance(rng: &mut impl Rng, most: usize) -> usize {
    let scale = rng.random_range(1..=most.ilog2() + 1);
    rng.random_range(1..=most.min(1 << scale))
}

impl Move {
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
        self.window.clear();
        self.carried.clear();
        let kind = rng.random_range(0..100);
        let from = rng.random_range(1..size);
        let extra = if rng.random_ratio(1, 3) { short_distance(rng, size - from) - 1 } else { 0 };
        if kind < NEW_FIRST_PERCENT {
            self.pull(current, from, from + 1, 0);
        } else if kind < NEW_FIRST_PERCENT + PULL_PERCENT {
            self.pull(current, from, from + 1 + extra, from - short_distance(rng, from));
        } else {
            let end = from + extra;
            self.push(current, from - 1, end, end + short_distance(rng, size - end));
        }
    }

    /// Makes a random move, legal or not. Many send a branch to the very end, where it can become
    /// one side of the topmost join.
    pub fn shake(&mut self, model: &Model, order: &mut [usize], rng: &mut impl Rng) {
        let current = Current { model, order, position_of: &set::positions(order) };
        if rng.random() {
            self.draw(&current, rng);
        } else {
            let from = rng.random_range(1..order.len());
            self.window.clear();
            self.carried.clear();
            self.push(&current, from, from + 1, order.len());
        }
        order[self.start..][..self.window.len()].copy_from_slice(&self.window);
    }

    /// Moves the block `from..end` up to `to`, with the relations it needs to attach there.
    /// At position 0 this changes the first relation, and the old first attaches to the new.
    fn pull(&mut self, current: &Current, from: usize, end: usize, to: usize) {
        let order = current.order;
        let mut position = from;
        while let Some(anchor) =
            current.anchor(order[position]).filter(|at| (to..position).contains(at))
        {
            self.carried.push(order[anchor]);
            position = anchor;
        }
        self.start = to;
        if to == 0 {
            self.window.extend(order[from..end].iter().chain(&self.carried));
        } else {
            self.window.extend(self.carried.iter().rev().chain(&order[from..end]));
        }
        for &relation in &order[to..from] {
            if self.carried.pop_if(|carried| *carried == relation).is_none() {
                self.window.push(relation);
            }
        }
    }

    /// Moves the block `from..end` down to just before `to`, with the relations that hang on it.
    fn push(&mut self, current: &Current, from: usize, end: usize, to: usize) {
        let Current { model, order, .. } = *current;
        self.members.fill(0);
        order[..from].iter().for_each(|&relation| set::insert(&mut self.members, relation));
        self.carried.extend(&order[from..end]);
        for &relation in &order[end..to] {
            let leads = from == 0 && self.window.is_empty();
            let ready =
                model.prerequisites(relation).all(|r| set::Members::has(&self.members[..], r));
            if ready && (leads || model.attaches(&self.members, relation)) {
                set::insert(&mut self.members, relation);
                self.window.push(relation);
            } else {
                self.carried.push(relation);
            }
        }
        self.start = from;
        if !self.window.is_empty() {
            self.window.extend(&self.carried);
        }
    }
}
