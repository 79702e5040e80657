//! The inputs and the result of a search, with what it takes to find them in the finished plan.

use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::check_stack_depth;
use crate::planner::paths::dag::Dag;
use qjoin_core::{Model, Order, Solution, search};
use std::rc::Rc;

/// One of the things that a search puts in order: a base relation, or a sub-join that was built before.
#[derive(Clone)]
pub struct Member {
    pub rel: Rel,
    /// The search that built it. `None` for a base relation, or for several that PostgreSQL has joined in an
    /// order of its own.
    pub joined: Option<Rc<Joined>>,
}

/// The result of a search.
pub struct Joined {
    /// The join of all the members.
    pub rel: Rel,
    pub members: Vec<Member>,
    /// The joins that were built, over positions in `members`.
    pub dag: Dag,
    /// How many orders PostgreSQL was given to choose from.
    pub candidates: usize,
    pub choice: Choice,
}

/// How the order was chosen.
pub enum Choice {
    /// It is forced, pinned or remembered.
    Written,
    /// There is only one, or it is a lookup's. The model is made only if EXPLAIN asks for it.
    Obvious {
        /// Unique keys prove that the join has at most one row.
        is_one_row: bool,
    },
    /// It comes from a model.
    Solved(Box<Solved>),
}

/// A model, and the orders that its solver has found.
pub struct Solved {
    pub model: Model,
    pub solution: Solution,
    /// The join is more likely to have no rows than some.
    pub is_likely_empty: bool,
    /// Unique keys prove that the best order gives at most one row.
    is_one_row: bool,
}

impl Solved {
    pub fn new(model: Model, solution: Solution) -> Self {
        let best = model.evaluate(&solution.best().order);
        // The best order need not pass through the join that shows the result to be empty.
        let is_likely_empty = best.is_some_and(|whole| whole.emptiness.is_likely())
            || search::emptiness(&model).is_likely();
        let is_one_row = best.is_some_and(|whole| whole.is_one_row);
        Self { model, solution, is_likely_empty, is_one_row }
    }
}

impl Member {
    pub fn rels(members: &[Self]) -> Vec<Rel> {
        members.iter().map(|member| member.rel).collect()
    }

    /// The member's base relations, in the order that `choose` picks for each search inside it.
    pub fn leaves(&self, choose: &impl Fn(&Joined) -> Order) -> Order<Rel> {
        match &self.joined {
            Some(joined) => joined.leaves(&choose(joined), choose),
            None => Order::left_deep(self.rel.base_relations()).expect("a member has a relation"),
        }
    }
}

impl Joined {
    /// Turns `order`, which is over the members, into an order over base relations. `choose` picks the order
    /// of each sub-join.
    pub fn leaves(&self, order: &Order, choose: &impl Fn(&Joined) -> Order) -> Order<Rel> {
        check_stack_depth();
        order.nest(&mut |&member| self.members[member].leaves(choose))
    }

    /// Whether unique keys prove that the join has at most one row.
    pub fn is_one_row(&self) -> bool {
        match &self.choice {
            Choice::Written => false,
            Choice::Obvious { is_one_row } => *is_one_row,
            Choice::Solved(solved) => solved.is_one_row && self.rel.rows() <= 1.0,
        }
    }

    /// Whether the join is more likely to have no rows than some. Only a model can tell.
    pub fn is_likely_empty(&self) -> bool {
        match &self.choice {
            Choice::Written | Choice::Obvious { .. } => false,
            Choice::Solved(solved) => solved.is_likely_empty,
        }
    }

    /// The first candidate that was built.
    pub fn first_order(&self) -> Order {
        self.dag.order(|_| true)
    }
}
