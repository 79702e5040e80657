//! The inputs and the result of a search, with what it takes to find them in the finished plan.

use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::check_stack_depth;
use crate::planner::paths::dag::Dag;
use qjoin_core::{Model, Order, Part, Solution, search};
use std::rc::Rc;

/// One of the things that a search puts in order.
#[derive(Clone)]
pub struct Member {
    pub rel: Rel,
    /// `None` for a base relation, or for several that PostgreSQL has joined in an order of its own.
    pub joined: Option<Rc<Joined>>,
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
    is_one_row: bool,
}

impl Solved {
    pub fn new(model: Model, solution: Solution) -> Self {
        let best = model.evaluate(&solution.best().order);
        let is_likely_empty = best.is_some_and(|whole| whole.emptiness.is_likely())
            || search::emptiness(&model).is_likely();
        let is_one_row = best.is_some_and(|whole| whole.is_one_row);
        Self { model, solution, relation_of: None, is_likely_empty, is_one_row }
    }

    /// The model's view of an order over the members. `None` if it breaks a rule or a sub-join.
    pub fn evaluate(&self, order: &Order) -> Option<Part> {
        let Some(relation_of) = &self.relation_of else { return self.model.evaluate(order) };
        let order = order.nest(&mut |&member| Order::Relation(relation_of[member])).merge_repeats();
        (order.relations().len() == self.model.size()).then(|| self.model.evaluate(&order))?
    }
}

impl Member {
    pub fn rels(members: &[Self]) -> Vec<Rel> {
        members.iter().map(|member| member.rel).collect()
    }

    /// Its base relations, in the order that `choose` picks for each search inside it.
    pub fn leaves(&self, choose: &impl Fn(&Joined) -> Order) -> Order<Rel> {
        match &self.joined {
            Some(joined) => joined.leaves(&choose(joined), choose),
            None => Order::left_deep(self.rel.base_relations()).expect("a member has a relation"),
        }
    }
}

impl Joined {
    pub fn leaves(&self, order: &Order, choose: &impl Fn(&Joined) -> Order) -> Order<Rel> {
        check_stack_depth();
        order.nest(&mut |&member| self.members[member].leaves(choose))
    }

    /// Whether unique keys prove that it has at most one row.
    pub fn is_one_row(&self) -> bool {
        match &self.choice {
            Choice::Written => false,
            Choice::Obvious { is_one_row, .. } => *is_one_row,
            Choice::Solved(solved) => solved.is_one_row && self.rel.rows() <= 1.0,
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
