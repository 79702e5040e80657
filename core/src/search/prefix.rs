//! A left-deep order under construction.

use crate::host::Host;
use crate::model::{Model, Part};
use crate::set;
use std::cmp::Ordering;

/// A complete left-deep order, with its value under `Model::objective`.
#[derive(Clone, Debug)]
pub struct Sequence {
    pub relations: Vec<usize>,
    pub objective: f64,
}

impl Sequence {
    /// The comparison that sorts the best order first.
    pub(crate) fn by_objective(&self, other: &Self) -> Ordering {
        self.objective.total_cmp(&other.objective)
    }
}

/// The first relations of a left-deep order.
pub(super) struct Prefix<'a> {
    model: &'a Model,
    relations: Vec<usize>,
    /// The same relations as a bitset.
    members: Vec<u64>,
    /// The union of their neighbours.
    reach: Vec<u64>,
    part: Part,
}

/// One way to make a prefix longer.
pub(super) struct Extension {
    pub relation: usize,
    /// The prefix with that relation joined.
    pub part: Part,
    /// The value that it was chosen by.
    pub score: f64,
}

impl<'a> Prefix<'a> {
    /// The prefix that holds only `first`.
    pub fn new(model: &'a Model, first: usize) -> Self {
        let mut prefix = Self {
            model,
            relations: Vec::with_capacity(model.size()),
            members: set::empty(model.size()),
            reach: set::empty(model.size()),
            part: *model.start(first),
        };
        prefix.push(first, prefix.part);
        prefix
    }

    /// Appends a relation. `part` is what the model gave for joining it to this prefix.
    pub fn push(&mut self, relation: usize, part: Part) {
        self.relations.push(relation);
        set::insert(&mut self.members, relation);
        set::union_with(&mut self.reach, self.model.neighbours(relation));
        self.part = part;
    }

    pub fn is_complete(&self) -> bool {
        self.relations.len() == self.model.size()
    }

    /// Assumes that the prefix is complete.
    pub fn finish(self) -> Sequence {
        Sequence { objective: self.model.objective(&self.part), relations: self.relations }
    }

    pub fn part(&self) -> &Part {
        &self.part
    }

    /// The extension with the least score. One that `score_of` gives `None` for is passed over.
    pub fn least_extension(&self, score_of: impl Fn(&Part) -> Option<f64>) -> Option<Extension> {
        let mut best: Option<Extension> = None;
        self.model.successors(&self.part, &self.members, &self.reach, |relation, part| {
            let Some(score) = score_of(&part) else { return };
            if best.as_ref().is_none_or(|best| score < best.score) {
                best = Some(Extension { relation, part, score });
            }
        });
        best
    }

    /// The extension that adds the least cost. Its score is that cost.
    pub fn cheapest_extension(&self) -> Option<Extension> {
        self.least_extension(|part| {
            // A join that waits for its left-hand side may be a dead end.
            if part.is_waiting() {
                return None;
            }
            Some(self.model.coefficient(&self.part, part, false))
        })
    }

    /// Appends a relation if it may come next, and says whether it did.
    fn try_push(&mut self, relation: usize) -> bool {
        if !self.model.may_follow(&self.part, &self.members, relation) {
            return false;
        }
        let Some(part) = self.model.extend(&self.part, &self.members[..], relation) else {
            return false;
        };
        self.push(relation, part);
        true
    }

    /// Appends the first of `relations` that may come next, and returns its position among them.
    fn push_first_of(&mut self, relations: &[usize]) -> Option<usize> {
        for (position, &relation) in relations.iter().enumerate() {
            if self.try_push(relation) {
                return Some(position);
            }
        }
        None
    }
}

/// The legal order nearest to `wish`, which lists every relation. It begins as `wish` does, and each
/// step takes the earliest relation that may follow. Returns `None` if that leads to a dead end.
pub fn nearest_legal(model: &Model, wish: &[usize], host: &dyn Host) -> Option<Sequence> {
    let mut prefix = Prefix::new(model, wish[0]);
    let mut deferred = Vec::new();
    for &relation in &wish[1..] {
        if !prefix.try_push(relation) {
            deferred.push(relation);
            continue;
        }
        // The new relation may be what some of the deferred ones were waiting for.
        while let Some(position) = prefix.push_first_of(&deferred) {
            host.poll();
            deferred.remove(position);
        }
    }
    if prefix.is_complete() { Some(prefix.finish()) } else { None }
}
