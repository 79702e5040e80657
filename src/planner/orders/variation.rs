//! The other ways in which a statement is planned when alternatives to its plan are wanted, as by `qjoin.tune`.

use crate::order_syntax::Name;
use crate::pg::utils::host::Backend;
use crate::planner::orders::forced::Names;
use crate::planner::paths::joined::Member;
use qjoin_core::{Model, Options, Order, Solution, Solver, search};

/// A node that was stopped before its end is taken to have this many times the rows that it had given. With nothing
/// known of where it stopped, halfway is the middle guess. A factor of 1 would plan for too few rows every time,
/// and a large one would give up good plans for rows that may not exist.
const UNFINISHED_FACTOR: f64 = 2.0;

/// The sorted names of a search's relations, by which it is known from one planning to the next.
pub type Signature = Vec<Name>;

/// How a planning is to differ from the usual one. A rank counts from 0, which is the best.
#[derive(Clone, Default)]
pub enum Variation {
    #[default]
    None,
    /// Leave every search to PostgreSQL.
    Stock,
    /// For one search, take the annealer's order of this rank.
    Annealed(Signature, usize),
    /// For one search, find the best order with each first relation, and take the one of this rank.
    OtherFirst(Signature, usize),
    /// Take the best bushy tree, even if a left-deep order seems cheaper.
    Bushy,
    /// Plan each join as if it were read to its end.
    IgnoreLimit,
    /// Plan with the rows that earlier runs have seen.
    Observed(Vec<Observation>),
}

/// The rows that a relation or a join has given in a run.
#[derive(Clone)]
pub struct Observation {
    /// The search that it belongs to.
    pub search: Signature,
    /// The relation, or the join in the order in which it ran.
    pub joined: Order<Name>,
    pub rows: f64,
    /// It was not read to its end, so it may have more rows.
    pub is_lower_bound: bool,
}

/// An observation, and before it its order over the members of a search.
pub type Seen<'a> = (Order, &'a Observation);

impl Variation {
    /// The one order to build for `model`, if this variation asks for one and there is such an order. `whole` is
    /// the signature of the model's members, and `solution` is what the usual search has found.
    pub fn order(
        &self,
        whole: &Signature,
        model: &Model,
        solution: &Solution,
        options: &Options,
    ) -> Option<Order> {
        match self {
            Self::Annealed(search, rank) if search == whole => {
                let annealing = Options { solver: Solver::Anneal, ..*options };
                let found = search::search(model, &annealing, &Backend).ok()?;
                let candidate = found.candidates.into_iter().nth(*rank)?;
                Some(candidate.order)
            }
            Self::OtherFirst(search, rank) if search == whole => {
                let sequences = search::from_each_first(model, &Backend);
                let sequence = sequences.get(*rank)?;
                Some(Order::of(&sequence.relations))
            }
            Self::Bushy => solution.bushy.first().map(|tree| tree.order.clone()),
            Self::IgnoreLimit | Self::Observed(_) => Some(solution.best().order.clone()),
            Self::None | Self::Stock | Self::Annealed(..) | Self::OtherFirst(..) => None,
        }
    }

    /// The observations that a model of `members` can use, with the smallest joins first.
    ///
    /// `search` is the signature of the whole search. That has more relations if `members` are a sub-join's.
    pub fn observations(&self, members: &[Member], search: &Signature) -> Vec<Seen<'_>> {
        let Self::Observed(observations) = self else {
            return Vec::new();
        };
        let names = Names::new(members);
        let mut found = Vec::new();
        for observation in observations {
            if observation.search == *search
                && let Some(order) = observation.order_of_members(&names)
            {
                found.push((order, observation));
            }
        }
        found.sort_by_key(|(order, _)| order.relations().len());
        found
    }
}

impl Observation {
    /// What was observed, as an order over the members that have `names`. `None` unless it consists of whole
    /// members, since the model cannot look inside one.
    fn order_of_members(&self, names: &Names) -> Option<Order> {
        let observed = self.joined.relations();
        if !observed.iter().all(|&name| names.members.contains_key(name)) {
            return None;
        }
        let with_repeats = self.joined.nest(&mut |name| Order::Relation(names.members[name]));
        let order = with_repeats.merge_repeats();
        let members = order.relations().into_iter();
        let relations_in_members: usize = members.map(|&member| names.count_in(member)).sum();
        if relations_in_members == observed.len() { Some(order) } else { None }
    }

    /// The rows to plan with in place of `estimate`.
    pub fn rows_for(&self, estimate: f64) -> f64 {
        if !self.is_lower_bound {
            return self.rows.max(1.0);
        }
        // A lower bound says nothing against an estimate that it has not passed.
        if self.rows <= estimate { estimate } else { UNFINISHED_FACTOR * self.rows }
    }
}
