//! The best bushy tree of a small join, by dynamic programming over connected subsets, one size at
//! a time like PostgreSQL's `join_search_one_level`.

use super::layers::OverLimit;
use crate::host::Host;
use crate::model::{Input, Model, Part};
use crate::order::Order;
use crate::set::{self, Subset};
use crate::solution::Candidate;
use rustc_hash::FxHashMap;

/// A subset is one word.
const MOST_RELATIONS: usize = 64;

/// Testing whether two subsets fit takes a few instructions, and this many tests count as a step. If
/// they were free, a join in which few pairs fit, such as a star, could overrun its budget.
const TESTS_PER_STEP: usize = 64;

/// Where a tree is kept: its number of relations, and its place among the trees of that size.
#[derive(Clone, Copy)]
struct TreeId {
    size: u8,
    place: u32,
}

impl TreeId {
    fn new(size: usize, place: usize) -> Self {
        Self { size: size as u8, place: place as u32 }
    }
}

#[derive(Clone, Copy)]
struct Tree {
    subset: Subset,
    part: Part,
    /// The larger side, then the smaller. They mean nothing for a single relation.
    sides: [TreeId; 2],
}

/// The trees of one size, while they are being found. A subset keeps each that no other dominates.
#[derive(Default)]
struct Level {
    /// `None` where a tree has been dropped.
    trees: Vec<Option<Tree>>,
    /// For each subset, the place of its newest tree.
    newest: FxHashMap<u64, usize>,
    /// For each place, the one before it that belongs to the same subset.
    earlier: Vec<Option<usize>>,
}

impl Level {
    /// Keeps `tree` unless another of its subset dominates it, and drops those that it dominates.
    fn offer(&mut self, tree: Tree) {
        let mut vacant = None;
        let mut next = self.newest.get(&tree.subset.members).copied();
        while let Some(place) = next {
            if let Some(known) = &self.trees[place] {
                if known.part.dominates(&tree.part) {
                    return;
                }
                if tree.part.dominates(&known.part) {
                    self.trees[place] = None;
                }
            }
            if self.trees[place].is_none() {
                vacant = Some(place);
            }
            next = self.earlier[place];
        }

        if let Some(place) = vacant {
            self.trees[place] = Some(tree);
        } else {
            let previous = self.newest.insert(tree.subset.members, self.trees.len());
            self.earlier.push(previous);
            self.trees.push(Some(tree));
        }
    }
}

/// Finds the best tree in at most `limit` steps. `known` is the objective of an order already found.
/// Returns `None` if no tree beats it.
pub fn best_tree(
    model: &Model,
    known: f64,
    limit: usize,
    host: &dyn Host,
) -> Result<Option<Candidate>, OverLimit> {
    let size = model.size();
    if size > MOST_RELATIONS {
        return Err(OverLimit);
    }

    let single_relations = (0..size).map(|relation| leaf(model, relation)).collect();
    let mut search = Search {
        model,
        known,
        limit,
        steps: 0,
        by_size: vec![Vec::new(), single_relations],
        smaller_relations: Vec::with_capacity(size),
    };
    for joined_size in 2..=size {
        let mut level = Level::default();
        search.add_single_relations(joined_size - 1, &mut level)?;
        for small_size in 2..=joined_size / 2 {
            search.join_pairs(joined_size - small_size, small_size, &mut level, host)?;
        }
        search.by_size.push(level.trees.into_iter().flatten().collect());
    }

    let objective = |tree: &Tree| model.objective(&tree.part);
    let best = search.by_size[size].iter().min_by(|a, b| objective(a).total_cmp(&objective(b)));
    Ok(best.map(|tree| Candidate { order: search.retrace(tree), objective: objective(tree) }))
}

/// The tree that is one relation.
fn leaf(model: &Model, relation: usize) -> Tree {
    Tree {
        subset: Subset { members: 1 << relation, reach: model.neighbours(relation)[0] },
        part: *model.start(relation),
        sides: [TreeId::new(0, 0); 2],
    }
}

struct Search<'a> {
    model: &'a Model,
    /// The objective to beat.
    known: f64,
    limit: usize,
    steps: usize,
    /// For each size that is finished, its trees, like `join_rel_level`.
    by_size: Vec<Vec<Tree>>,
    /// A buffer for the members of a join's smaller side.
    smaller_relations: Vec<usize>,
}

impl Search<'_> {
    /// Joins each tree of `large_size` relations to each single relation that may follow it.
    fn add_single_relations(
        &mut self,
        large_size: usize,
        level: &mut Level,
    ) -> Result<(), OverLimit> {
        for (place, large) in self.by_size[large_size].iter().enumerate() {
            let Subset { members, reach } = large.subset;
            let mut joins = 0;
            self.model.successors(&large.part, &[members], &[reach], |relation, part| {
                joins += 1;
                if self.may_beat_known(&part, large_size + 1) {
                    let subset = large.subset.union(self.by_size[1][relation].subset);
                    let sides = [TreeId::new(large_size, place), TreeId::new(1, relation)];
                    level.offer(Tree { subset, part, sides });
                }
            });
            self.steps += joins;
            if self.steps > self.limit {
                return Err(OverLimit);
            }
        }
        Ok(())
    }

    /// Joins each tree of `large_size` relations to each tree of `small_size` that fits it.
    fn join_pairs(
        &mut self,
        large_size: usize,
        small_size: usize,
        level: &mut Level,
        host: &dyn Host,
    ) -> Result<(), OverLimit> {
        let large_trees = &self.by_size[large_size];
        for (small_place, small) in self.by_size[small_size].iter().enumerate() {
            host.poll();
            self.smaller_relations.clear();
            self.smaller_relations.extend(set::iter([small.subset.members]));

            // Of two sides of one size, only one need be tried as the smaller.
            let skipped = if large_size == small_size { small_place + 1 } else { 0 };
            for (large_place, large) in large_trees.iter().enumerate().skip(skipped) {
                if !large.subset.may_join(small.subset) {
                    continue;
                }
                self.steps += 1;
                let left = Input { part: &large.part, members: &large.subset.members };
                let right = Input { part: &small.part, members: &small.subset.members };
                if let Some(part) = self.model.join(left, right, &self.smaller_relations)
                    && self.may_beat_known(&part, large_size + small_size)
                {
                    let sides = [
                        TreeId::new(large_size, large_place),
                        TreeId::new(small_size, small_place),
                    ];
                    level.offer(Tree { subset: large.subset.union(small.subset), part, sides });
                }
            }

            self.steps += large_trees.len() / TESTS_PER_STEP;
            if self.steps > self.limit {
                return Err(OverLimit);
            }
        }
        Ok(())
    }

    /// Whether a join of `size` relations is still cheaper than the known order.
    #[inline]
    fn may_beat_known(&self, part: &Part, size: usize) -> bool {
        let is_whole = size == self.model.size();
        let cost = if is_whole { self.model.objective(part) } else { self.model.energy(part) };
        cost < self.known
    }

    /// Writes a tree out as an order, with the larger side of each join first.
    fn retrace(&self, tree: &Tree) -> Order {
        let members = tree.subset.members;
        if members.count_ones() == 1 {
            return Order::Relation(members.trailing_zeros() as usize);
        }
        let [large, small] =
            tree.sides.map(|side| &self.by_size[usize::from(side.size)][side.place as usize]);
        self.retrace(large).join(self.retrace(small))
    }
}
