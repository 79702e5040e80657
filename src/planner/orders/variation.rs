//! The other ways in which `qjoin.tune` has a statement planned.

use crate::order_syntax::Name;
use crate::pg::utils::host::Backend;
use crate::planner::orders::forced::Names;
use crate::planner::paths::joined::Member;
use qjoin_core::{Model, Options, Order, Solution, Solver, search};

/// The sorted names of a search's relations, by which it is known from one planning to the next.
pub type Signature = Vec<Name>;

#[derive(Clone, Default)]
pub enum Variation {
    #[default]
    None,
    /// Leave every search to PostgreSQL.
    Stock,
    /// For one search, the annealer's order of this rank.
    Annealed(Signature, usize),
    /// For one search, the order of this rank among the best with each first relation.
    OtherFirst(Signature, usize),
    /// The best bushy tree, even if a left-deep order seems cheaper.
    Bushy,
    /// Plan each join as if it were read to its end.
    IgnoreLimit,
    /// Plan with the rows that earlier runs have seen.
    Observed(Vec<Observation>),
}

/// The rows that a relation or a join has given.
#[derive(Clone)]
pub struct Observation {
    pub search: Signature,
    pub joined: Order<Name>,
    pub rows: f64,
    /// It was not read to its end.
    pub is_lower_bound: bool,
}

/// An observation, with its relations as members of a search.
pub type Seen<'a> = (Order, &'a Observation);

impl Variation {
    /// The one order to build, if this asks for one. `whole` is the signature of the model's members.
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
                let found = search::search(model, &annealing, &Backend).ok()?.candidates;
                found.into_iter().nth(*rank).map(|candidate| candidate.order)
            }
            Self::OtherFirst(search, rank) if search == whole => {
                let found = search::from_each_first(model, &Backend);
                found.get(*rank).map(|sequence| Order::of(&sequence.relations))
            }
            Self::Bushy => solution.bushy.first().map(|tree| tree.order.clone()),
            Self::IgnoreLimit | Self::Observed(_) => Some(solution.best().order.clone()),
            _ => None,
        }
    }

    /// The observations of whole members, smallest first. `search` may have more than these.
    pub fn observations(&self, members: &[Member], search: &Signature) -> Vec<Seen<'_>> {
        let Self::Observed(observations) = self else { return Vec::new() };
        let names = Names::new(members);
        let mut found = Vec::new();
        for observation in observations.iter().filter(|each| each.search == *search) {
            let named = observation.joined.relations();
            if named.iter().all(|name| names.members.contains_key(*name)) {
                let mut member = |name: &Name| Order::Relation(names.members[name]);
                let order = observation.joined.nest(&mut member).merge_repeats();
                let covered = order.relations().into_iter().map(|&member| names.count_in(member));
                found.extend(
                    (covered.sum::<usize>() == named.len()).then_some((order, observation)),
                );
            }
        }
        found.sort_by_key(|(order, _)| order.relations().len());
        found
    }
}

impl Observation {
    /// The rows to plan with in place of an estimate. A lower bound that passes it shows that there
    /// are more still.
    pub fn rows_for(&self, estimate: f64) -> f64 {
        match self.is_lower_bound {
            true if self.rows <= estimate => estimate,
            true => 2.0 * self.rows,
            false => self.rows.max(1.0),
        }
    }
}
