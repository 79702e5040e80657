//! The inputs and the result of a search, with what it takes to find them in the finished plan.

use super::dag::Dag;
use crate::pg::utils::host::check_stack_depth;
use crate::pg::{EntryId, Rel, Root};
use qjoin_core::model::{Model, Part};
use qjoin_core::order::Order;
use qjoin_core::{Solution, search};
use std::rc::Rc;

/// A base relation.
#[derive(Clone, Copy)]
pub struct Leaf {
    pub relid: usize,
    pub entry: EntryId,
}

#[derive(Clone)]
pub enum Contents {
    /// One base relation, or several that PostgreSQL has joined in an order of its own.
    Leaves(Vec<Leaf>),
    Joined(Rc<Joined>),
}

/// One of the things that a search puts in order.
#[derive(Clone)]
pub struct Member {
    pub rel: Rel,
    pub contents: Contents,
    /// The range table entries that a plan may scan on its behalf: partitions, a subquery's tables.
    pub footprint: Vec<EntryId>,
}

/// A finished search.
pub struct Joined {
    pub rel: Rel,
    pub members: Vec<Member>,
    /// The joins that were built, over positions in `members`.
    pub dag: Dag,
    pub candidates: usize,
    pub choice: Choice,
}

/// How the order was chosen.
pub enum Choice {
    Written,
    /// There is only one, or it is a lookup's. The model is made only if EXPLAIN asks for it.
    Obvious {
        root: Root,
        is_one_row: bool,
    },
    Solved(Box<Solved>),
}

pub struct Solved {
    pub model: Model,
    pub solution: Solution,
    /// If the model's sub-joins were opened again, its relation for each of the members.
    pub relation_of: Option<Vec<usize>>,
    pub is_likely_empty: bool,
}

impl Solved {
    pub fn new(model: Model, solution: Solution) -> Self {
        let best = model.evaluate(&solution.best().order);
        let is_likely_empty = best.is_some_and(|whole| whole.emptiness.is_likely())
            || search::emptiness(&model).is_likely();
        Self { model, solution, relation_of: None, is_likely_empty }
    }

    /// The model's view of an order over the members. `None` if it breaks a rule or a sub-join.
    pub fn evaluate(&self, order: &Order) -> Option<Part> {
        let Some(relation_of) = &self.relation_of else { return self.model.evaluate(order) };
        let order = order.nest(&mut |&member| Order::Relation(relation_of[member])).merge_repeats();
        (order.relations().len() == self.model.size()).then(|| self.model.evaluate(&order))?
    }
}

impl Member {
    pub fn new(root: Root, rel: Rel) -> Self {
        let relids = rel.relids().iter().filter(|&relid| root.base_relids().contains(relid));
        let leaves: Vec<_> =
            relids.map(|relid| Leaf { relid, entry: root.entry(relid).id() }).collect();
        let mut footprint = Vec::new();
        for leaf in &leaves {
            add_footprint(root, leaf.relid, &mut footprint);
            if root.entry(leaf.relid).has_children() {
                let children =
                    root.relations().filter(|(_, child)| child.top_parent().contains(leaf.relid));
                children.for_each(|(child, _)| add_footprint(root, child, &mut footprint));
            }
        }
        Self { rel, contents: Contents::Leaves(leaves), footprint }
    }

    pub fn rels(members: &[Self]) -> Vec<Rel> {
        members.iter().map(|member| member.rel).collect()
    }

    pub fn of(joined: Rc<Joined>) -> Self {
        let footprint =
            joined.members.iter().flat_map(|member| &member.footprint).copied().collect();
        Self { rel: joined.rel, contents: Contents::Joined(joined), footprint }
    }

    /// Its base relations, in the order that `choose` picks for each search inside it.
    pub fn leaves(&self, choose: &impl Fn(&Joined) -> Order) -> Order<Leaf> {
        match &self.contents {
            Contents::Leaves(leaves) => {
                Order::left_deep(leaves.iter().copied()).expect("a member has a relation")
            }
            Contents::Joined(joined) => joined.leaves(&choose(joined), choose),
        }
    }
}

impl Joined {
    pub fn leaves(&self, order: &Order, choose: &impl Fn(&Joined) -> Order) -> Order<Leaf> {
        check_stack_depth();
        order.nest(&mut |&member| self.members[member].leaves(choose))
    }

    /// Whether unique keys prove that it has at most one row.
    pub fn is_one_row(&self) -> bool {
        match &self.choice {
            Choice::Written => false,
            Choice::Obvious { is_one_row, .. } => *is_one_row,
            Choice::Solved(solved) => {
                self.rel.rows() <= 1.0
                    && solved
                        .model
                        .evaluate(&solved.solution.best().order)
                        .is_some_and(|whole| whole.is_one_row)
            }
        }
    }

    pub fn is_likely_empty(&self) -> bool {
        matches!(&self.choice, Choice::Solved(solved) if solved.is_likely_empty)
    }

    /// The first candidate that was built.
    pub fn first_order(&self) -> Order {
        self.dag.order(|_| true)
    }
}

fn add_footprint(root: Root, relid: usize, footprint: &mut Vec<EntryId>) {
    let (mut next, mut unseen) = (Some((root, relid)), Vec::new());
    while let Some((root, relid)) = next.take().or_else(|| unseen.pop()) {
        footprint.push(root.entry(relid).id());
        if let Some(subquery) = root.relation(relid).and_then(Rel::subquery) {
            unseen.extend(subquery.relations().map(|(inner, _)| (subquery, inner)));
        }
    }
}
