//! IKKBZ (Ibaraki and Kameda; Krishnamurthy, Boral and Zaniolo), a start for the annealer.
//!
//! With a first relation chosen, a tree of joins fixes only that parents come before their children.
//! Apart from that, joins go in ascending order of their *rank*, which is lowest for those that
//! remove the most rows for the least cost. A child that would rather come before its parent comes
//! straight after it, and the two are from then on one *module*.
//!
//! That is optimal for C_out on a tree. Other graphs are cut down to a spanning tree, and physical
//! costs to a cost per row.

use crate::host::Host;
use crate::model::Model;
use crate::set::{self, Members};

/// What joining some relations does to each incoming row.
#[derive(Clone, Copy)]
struct Effect {
    /// The number of rows that it becomes.
    growth: f64,
    cost: f64,
}

impl Effect {
    /// For a join that a rule forbids in this direction. Its rank is 1e200, so that it sorts last.
    const FORBIDDEN: Self = Self { growth: 2.0, cost: 1e-200 };
    /// The product of two values in this range is still finite, and a cost in it can be divided by.
    const RANGE: f64 = 1e150;

    fn new(growth: f64, cost: f64) -> Self {
        Self { growth: growth.min(Self::RANGE), cost: cost.clamp(1.0 / Self::RANGE, Self::RANGE) }
    }

    /// The effect of joining `relation` to a stream of `rows` rows of `partner`.
    fn of_join(model: &Model, partner: usize, relation: usize, rows: f64) -> Self {
        match model.per_row_effect(partner, relation, rows) {
            Some(effect) => Self::new(effect.growth, effect.cost),
            None => Self::FORBIDDEN,
        }
    }

    fn followed_by(self, next: Self) -> Self {
        Self::new(self.growth * next.growth, self.cost + self.growth * next.cost)
    }

    fn rank(self) -> f64 {
        (self.growth - 1.0) / self.cost
    }
}

/// Relations that stay together. They form a linked list from `head` to `tail`.
#[derive(Clone, Copy)]
struct Module {
    effect: Effect,
    /// The effect's rank, which is kept because sorting needs it often.
    rank: f64,
    head: usize,
    tail: usize,
}

impl Module {
    fn new(effect: Effect, head: usize, tail: usize) -> Self {
        Self { effect, rank: effect.rank(), head, tail }
    }
}

/// An edge of the spanning tree, as one of its ends sees it.
#[derive(Clone, Copy)]
struct Branch {
    /// The other end.
    relation: usize,
    /// The effect of joining the other end to this one.
    effect: Effect,
}

/// The most selective join known from the tree so far to a relation outside it.
#[derive(Clone, Copy)]
struct Attachment {
    selectivity: f64,
    parent: usize,
    /// `None` while there is only a cross product.
    effect: Option<Effect>,
}

/// A relation's place in the tree, once a root is chosen.
#[derive(Clone, Copy)]
struct Visit {
    relation: usize,
    parent: usize,
    /// The effect of joining it to its parent.
    effect: Effect,
}

pub struct SpanningTree {
    /// For each relation, its edges in the tree.
    branches: Vec<Vec<Branch>>,
}

impl SpanningTree {
    /// Keeps the most selective joins, by Prim's algorithm from `first`. Physical costs are taken at
    /// a stream of `rows` rows. A part of the graph that is not connected is attached to `first`.
    ///
    /// petgraph's algorithm would need every edge in memory, which is two million for the largest
    /// class, and could not be cancelled.
    pub fn new(model: &Model, first: usize, rows: f64, host: &dyn Host) -> Self {
        let size = model.size();
        let mut branches = vec![Vec::new(); size];
        let mut inside = set::empty(size);
        let cross_product = Attachment { selectivity: f64::INFINITY, parent: first, effect: None };
        let mut attachments = vec![cross_product; size];

        let mut newest = first;
        loop {
            host.poll();
            set::insert(&mut inside, newest);
            for relation in set::difference(model.neighbours(newest), &inside) {
                let effect = Effect::of_join(model, newest, relation, rows);
                let selectivity = effect.growth / model.start(relation).rows.max(f64::MIN_POSITIVE);
                if selectivity < attachments[relation].selectivity {
                    attachments[relation] =
                        Attachment { selectivity, parent: newest, effect: Some(effect) };
                }
            }

            let selectivity = |relation: usize| attachments[relation].selectivity;
            let outside = (0..size).filter(|&relation| !inside.has(relation));
            let nearest = outside.min_by(|&a, &b| selectivity(a).total_cmp(&selectivity(b)));
            let Some(child) = nearest else { return Self { branches } };

            let Attachment { parent, effect, .. } = attachments[child];
            let downwards = effect.unwrap_or_else(|| Effect::of_join(model, parent, child, rows));
            let upwards = Effect::of_join(model, child, parent, rows);
            branches[parent].push(Branch { relation: child, effect: downwards });
            branches[child].push(Branch { relation: parent, effect: upwards });
            newest = child;
        }
    }

    /// The best order for the tree that starts at `root`. It may break ordering rules.
    pub fn order_from(&self, root: usize) -> Vec<usize> {
        let size = self.branches.len();
        // For each relation, the modules of its descendants.
        let mut descendants: Vec<Vec<Module>> = vec![Vec::new(); size];
        // The links of the modules' lists.
        let mut follower = vec![None; size];

        for &Visit { relation, parent, effect } in self.visits_from(root).iter().rev() {
            let mut modules = std::mem::take(&mut descendants[relation]);
            modules.sort_by(|a, b| b.rank.total_cmp(&a.rank));

            // The lowest rank is now last. The relation takes in the modules that would rather come
            // before it. The root takes in all, which completes the order.
            let mut merged = Module::new(effect, relation, relation);
            let is_root = relation == root;
            while let Some(next) = modules.pop_if(|next| is_root || next.rank <= merged.rank) {
                follower[merged.tail] = Some(next.head);
                merged = Module::new(merged.effect.followed_by(next.effect), relation, next.tail);
            }

            // Moving the shorter list into the longer keeps a deep tree from being copied often.
            if descendants[parent].len() < modules.len() {
                std::mem::swap(&mut descendants[parent], &mut modules);
            }
            descendants[parent].append(&mut modules);
            descendants[parent].push(merged);
        }
        std::iter::successors(Some(root), |&relation| follower[relation]).collect()
    }

    /// Lists the tree from `root`, parents before children. The root is given as its own parent.
    fn visits_from(&self, root: usize) -> Vec<Visit> {
        let size = self.branches.len();
        let mut visits = Vec::with_capacity(size);
        visits.push(Visit { relation: root, parent: root, effect: Effect::FORBIDDEN });
        for place in 0..size {
            let visit = visits[place];
            for &Branch { relation, effect } in &self.branches[visit.relation] {
                if relation != visit.parent {
                    visits.push(Visit { relation, parent: visit.relation, effect });
                }
            }
        }
        visits
    }
}
