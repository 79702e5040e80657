//! The best bushy tree of a small join, by dynamic programming over connected subsets, one size at
//! a time like PostgreSQL's `join_search_one_level`.

use super::layers::OverLimit;
use crate::host::Host;
use crate::model::{Input, Model, Part};
use crate::order::Order;
use crate::set::{self, Subset};
use crate::solution::Candidate;
use rustc_hash::FxHashMap;

/// Testing whether two subsets fit takes about this fraction of a step.
const TESTS_PER_STEP: usize = 64;

#[derive(Clone, Copy)]
struct Tree {
    subset: Subset,
    part: Part,
    /// The larger side, then the smaller, each as a size and a place among the trees of that size.
    sides: [(u8, u32); 2],
}

/// The trees of one size. A subset keeps each that no other dominates.
#[derive(Default)]
struct Level {
    trees: Vec<Option<Tree>>,
    /// For each subset its newest tree, and for each tree the one before.
    newest: FxHashMap<u64, usize>,
    earlier: Vec<Option<usize>>,
}

impl Level {
    fn offer(&mut self, tree: Tree) {
        let mut next = self.newest.get(&tree.subset.members).copied();
        let mut vacant = None;
        while let Some(at) = next {
            match &self.trees[at] {
                Some(known) if known.part.dominates(&tree.part) => return,
                Some(known) if !tree.part.dominates(&known.part) => {}
                _ => {
                    self.trees[at] = None;
                    vacant = Some(at);
                }
            }
            next = self.earlier[at];
        }
        if let Some(at) = vacant {
            self.trees[at] = Some(tree);
        } else {
            self.earlier.push(self.newest.insert(tree.subset.members, self.trees.len()));
            self.trees.push(Some(tree));
        }
    }
}

/// `known` is the objective of an order already found. Returns nothing if no tree beats it.
pub fn best_tree(
    model: &Model,
    known: f64,
    limit: usize,
    host: &dyn Host,
) -> Result<Option<Candidate>, OverLimit> {
    let size = model.size();
    if size > 64 {
        return Err(OverLimit);
    }
    let single = |relation: usize| Tree {
        subset: Subset { members: 1 << relation, reach: model.neighbours(relation)[0] },
        part: *model.start(relation),
        sides: [(0, 0); 2],
    };
    let mut by_size: Vec<Vec<Tree>> = vec![Vec::new(), (0..size).map(single).collect()];
    let mut steps = 0;
    let mut relations = Vec::with_capacity(size);
    for joined_size in 2..=size {
        let mut level = Level::default();
        let mut offer = |large: &Tree, small: &Tree, sides, part: Part| {
            let is_whole = joined_size == size;
            if (if is_whole { model.objective(&part) } else { model.energy(&part) }) < known {
                level.offer(Tree { subset: large.subset.union(small.subset), part, sides });
            }
        };

        for (place, large) in by_size[joined_size - 1].iter().enumerate() {
            model.successors(
                &large.part,
                &[large.subset.members],
                &[large.subset.reach],
                |relation, part| {
                    steps += 1;
                    let sides = [(joined_size as u8 - 1, place as u32), (1, relation as u32)];
                    offer(large, &by_size[1][relation], sides, part);
                },
            );
            if steps > limit {
                return Err(OverLimit);
            }
        }

        for small_size in 2..=joined_size / 2 {
            let large_size = joined_size - small_size;
            for (small_place, small) in by_size[small_size].iter().enumerate() {
                host.poll();
                relations.clear();
                relations.extend(set::iter([small.subset.members]));
                // Of two sides of one size, only one need be tried as the smaller.
                let skipped = if large_size == small_size { small_place + 1 } else { 0 };
                for (place, large) in by_size[large_size].iter().enumerate().skip(skipped) {
                    if !large.subset.may_join(small.subset) {
                        continue;
                    }
                    steps += 1;
                    let [left, right] = [large, small]
                        .map(|side| Input { part: &side.part, members: &side.subset.members });
                    if let Some(part) = model.join(left, right, &relations) {
                        let sides = [
                            (large_size as u8, place as u32),
                            (small_size as u8, small_place as u32),
                        ];
                        offer(large, small, sides, part);
                    }
                }
                steps += by_size[large_size].len() / TESTS_PER_STEP;
                if steps > limit {
                    return Err(OverLimit);
                }
            }
        }
        by_size.push(level.trees.into_iter().flatten().collect());
    }

    let objective = |tree: &Tree| model.objective(&tree.part);
    let best = by_size[size].iter().min_by(|a, b| objective(a).total_cmp(&objective(b)));
    Ok(best.map(|tree| Candidate { order: retrace(&by_size, tree), objective: objective(tree) }))
}

fn retrace(by_size: &[Vec<Tree>], tree: &Tree) -> Order {
    if tree.subset.members.is_power_of_two() {
        return Order::Relation(tree.subset.members.trailing_zeros() as usize);
    }
    let [large, small] = tree
        .sides
        .map(|(size, place)| retrace(by_size, &by_size[usize::from(size)][place as usize]));
    large.join(small)
}
