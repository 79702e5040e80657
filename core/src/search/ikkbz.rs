//! IKKBZ (Ibaraki and Kameda; Krishnamurthy, Boral and Zaniolo), a start for the annealer.
//!
//! It is optimal for C_out on a tree. Other graphs are cut down to a spanning tree, and physical
//! costs to a cost per row.

use crate::host::Host;
use crate::model::Model;
use crate::set::{self, Members};

/// What joining some relations does to each incoming row.
#[derive(Clone, Copy)]
struct Effect {
    growth: f64,
    cost: f64,
}

impl Effect {
    /// For a join that a rule forbids in this direction. It sorts last.
    const FORBIDDEN: Self = Self { growth: 2.0, cost: 1e-200 };
    /// Keeps products finite and ranks defined.
    const RANGE: f64 = 1e150;

    fn new(growth: f64, cost: f64) -> Self {
        Self { growth: growth.min(Self::RANGE), cost: cost.clamp(1.0 / Self::RANGE, Self::RANGE) }
    }

    fn then(self, next: Self) -> Self {
        Self::new(self.growth * next.growth, self.cost + self.growth * next.cost)
    }

    fn rank(self) -> f64 {
        (self.growth - 1.0) / self.cost
    }
}

/// Relations that stay together, as a list linked through `next`.
#[derive(Clone, Copy)]
struct Module {
    effect: Effect,
    rank: f64,
    head: usize,
    tail: usize,
}

pub struct SpanningTree {
    /// Each relation's neighbours in the tree, with the effect of joining them to it.
    branches: Vec<Vec<(usize, Effect)>>,
}

impl SpanningTree {
    /// Prim's algorithm on selectivity. Physical costs are taken at a stream of `rows` rows.
    /// petgraph's would need every edge in memory, two million for a class, and could not be cancelled.
    pub fn new(model: &Model, first: usize, rows: f64, host: &dyn Host) -> Self {
        let size = model.size();
        let effect = |from, to| {
            let effect = model.per_row_effect(from, to, rows);
            effect.map_or(Effect::FORBIDDEN, |(growth, cost)| Effect::new(growth, cost))
        };
        let mut branches = vec![Vec::new(); size];
        let mut inside = set::empty(size);
        let mut nearest: Vec<(f64, usize, Option<Effect>)> =
            vec![(f64::INFINITY, first, None); size];
        let mut newest = first;
        loop {
            host.poll();
            set::insert(&mut inside, newest);
            let outside =
                model.neighbours(newest).iter().zip(&inside).map(|(near, inside)| near & !inside);
            for relation in set::iter(outside) {
                let joining = effect(newest, relation);
                let selectivity =
                    joining.growth / model.start(relation).rows.max(f64::MIN_POSITIVE);
                if selectivity < nearest[relation].0 {
                    nearest[relation] = (selectivity, newest, Some(joining));
                }
            }
            let remaining = (0..size).filter(|&relation| !inside.has(relation));
            let Some(child) = remaining.min_by(|&a, &b| nearest[a].0.total_cmp(&nearest[b].0))
            else {
                return Self { branches };
            };
            let (_, parent, joining) = nearest[child];
            branches[parent].push((child, joining.unwrap_or_else(|| effect(parent, child))));
            branches[child].push((parent, effect(child, parent)));
            newest = child;
        }
    }

    /// The order that starts at `root`. It may break ordering rules.
    pub fn order_from(&self, root: usize) -> Vec<usize> {
        let size = self.branches.len();
        let mut visits = Vec::with_capacity(size);
        visits.push((root, root, Effect::FORBIDDEN));
        for at in 0..size {
            let (relation, parent, _) = visits[at];
            let children = self.branches[relation].iter().filter(|(child, _)| *child != parent);
            visits.extend(children.map(|&(child, effect)| (child, relation, effect)));
        }
        // Each relation's descendants, as modules in falling order of rank.
        let mut chains: Vec<Vec<Module>> = vec![Vec::new(); size];
        let mut next = vec![None; size];
        for &(relation, parent, effect) in visits.iter().rev() {
            let mut chain = std::mem::take(&mut chains[relation]);
            chain.sort_by(|a, b| b.rank.total_cmp(&a.rank));
            let mut own = Module { effect, rank: effect.rank(), head: relation, tail: relation };
            while let Some(lower) = chain.pop_if(|lower| relation == root || lower.rank <= own.rank)
            {
                next[own.tail] = Some(lower.head);
                let effect = own.effect.then(lower.effect);
                own = Module { effect, rank: effect.rank(), tail: lower.tail, ..own };
            }
            if chains[parent].len() < chain.len() {
                std::mem::swap(&mut chains[parent], &mut chain);
            }
            chains[parent].append(&mut chain);
            chains[parent].push(own);
        }
        std::iter::successors(Some(root), |&relation| next[relation]).collect()
    }
}
