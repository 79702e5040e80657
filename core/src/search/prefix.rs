//! A left-deep order under construction.

use crate::host::Host;
use crate::model::{Model, Part};
use crate::set;

/// A complete left-deep order, with its value under `Model::objective`.
#[derive(Clone, Debug)]
pub struct Sequence {
    pub relations: Vec<usize>,
    pub objective: f64,
}

pub(super) struct Prefix<'a> {
    model: &'a Model,
    relations: Vec<usize>,
    members: Vec<u64>,
    reach: Vec<u64>,
    part: Part,
}

impl<'a> Prefix<'a> {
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

    pub fn push(&mut self, relation: usize, part: Part) {
        self.relations.push(relation);
        set::insert(&mut self.members, relation);
        set::union_with(&mut self.reach, self.model.neighbours(relation));
        self.part = part;
    }

    pub fn is_complete(&self) -> bool {
        self.relations.len() == self.model.size()
    }

    pub fn finish(self) -> Sequence {
        Sequence { objective: self.model.objective(&self.part), relations: self.relations }
    }

    pub fn part(&self) -> &Part {
        &self.part
    }

    /// The next relation with the least `measure`, and that measure. `None` passes a relation over.
    pub fn least_step(&self, measure: impl Fn(&Part) -> Option<f64>) -> Option<(usize, Part, f64)> {
        let mut best: Option<(usize, Part, f64)> = None;
        self.model.successors(&self.part, &self.members, &self.reach, |relation, part| {
            if let Some(own) = measure(&part)
                && best.is_none_or(|(.., least)| own < least)
            {
                best = Some((relation, part, own));
            }
        });
        best
    }

    /// The next relation with the least coefficient, and that coefficient.
    pub fn cheapest_step(&self) -> Option<(usize, Part, f64)> {
        // A join that waits for its left-hand side may be a dead end.
        self.least_step(|part| {
            (!part.is_waiting()).then(|| self.model.coefficient(&self.part, part, false))
        })
    }

    fn try_push(&mut self, relation: usize) -> bool {
        let allowed = self.model.may_follow(&self.part, &self.members, relation);
        let next = allowed.then(|| self.model.extend(&self.part, &self.members[..], relation));
        next.flatten().map(|part| self.push(relation, part)).is_some()
    }
}

/// The legal order nearest to `wish`: each step takes the earliest relation that may follow.
pub fn nearest_legal(model: &Model, wish: &[usize], host: &dyn Host) -> Option<Sequence> {
    let mut prefix = Prefix::new(model, wish[0]);
    let mut deferred = Vec::new();
    for &relation in &wish[1..] {
        if !prefix.try_push(relation) {
            deferred.push(relation);
            continue;
        }
        while let Some(at) = deferred.iter().position(|&relation| prefix.try_push(relation)) {
            host.poll();
            deferred.remove(at);
        }
    }
    prefix.is_complete().then(|| prefix.finish())
}
