//! The kinds of plan that can be tried in place of the usual one. A new kind is one line of [`KINDS`].

use crate::alternatives::subject::Recipe;
use crate::pg::nodes::plan::Method;
use crate::pg::utils::guc::Setting;
use crate::planner::orders::variation::{Observation, Signature, Variation};

/// The largest searches that get orders of their own, and how many of each kind. Each costs a planning and a trial,
/// so higher numbers leave less of the budget for the rest.
pub const SEARCHES_VARIED: usize = 3;
const OTHER_FIRSTS: usize = 8;
const ANNEALED_ORDERS: usize = 4;

const NO_LOOPS: Setting = (c"enable_nestloop", c"off");
const NO_MERGES: Setting = (c"enable_mergejoin", c"off");
const NO_HASHES: Setting = (c"enable_hashjoin", c"off");
const BUSHY: Setting = (c"qjoin.tree_shape", c"bushy");
const COUT: Setting = (c"qjoin.cost_model", c"cout");

/// What a rescue knows about the plan that has run away.
pub struct Symptoms {
    /// That of the join at or above the busiest node.
    pub method: Option<Method>,
    /// The plan has counted on a LIMIT to end it early.
    pub is_limited: bool,
}

/// One way to get another plan: settings for the planner, and a variation of qjoin's search.
#[derive(Clone)]
pub struct Kind {
    /// As an entrant of `qjoin.tune`.
    pub name: &'static str,
    settings: &'static [Setting],
    variation: Variation,
    /// As the winner of a rescue, in EXPLAIN.
    pub winners_name: &'static str,
    /// A rescue has time for only a few kinds.
    pub suits_rescue: fn(&Symptoms) -> bool,
}

pub const OBSERVED: Kind = Kind::new("observed row counts", &[], Variation::Observed(Vec::new()))
    .rescuing("a plan for the observed rows", |_| true);
pub const STOCK: Kind = Kind::new("stock PostgreSQL's plan", &[], Variation::Stock)
    .rescuing("stock PostgreSQL's plan", |_| true);

/// The likeliest winners come first.
pub const KINDS: [Kind; 13] = [
    OBSERVED,
    STOCK,
    Kind::new("qjoin's plan", &[], Variation::None),
    // The rows that a LIMIT has waited for in vain give no count to plan with.
    Kind::new("ignoring the LIMIT", &[], Variation::IgnoreLimit)
        .rescuing("a plan that ignores the LIMIT", |run| run.is_limited),
    Kind::new("without nested loops", &[NO_LOOPS], Variation::None)
        .rescuing("a plan without nested loops", |run| {
            matches!(run.method, Some(Method::Loop | Method::Lookup))
        }),
    Kind::new("without merge joins", &[NO_MERGES], Variation::None)
        .rescuing("a plan without merge joins", |run| run.method == Some(Method::Merge)),
    Kind::new("without hash joins", &[NO_HASHES], Variation::None)
        .rescuing("a plan without hash joins", |run| run.method == Some(Method::Hash)),
    Kind::new("only hash joins", &[NO_LOOPS, NO_MERGES], Variation::None),
    Kind::new("only nested loops", &[NO_HASHES, NO_MERGES], Variation::None),
    Kind::new("a bushy tree", &[BUSHY], Variation::Bushy),
    Kind::new("smallest joins first", &[COUT], Variation::None),
    Kind::new("smallest joins first, bushy", &[COUT, BUSHY], Variation::Bushy),
    Kind::new("cheap random reads", &[(c"random_page_cost", c"1")], Variation::None),
];

impl Kind {
    const fn new(name: &'static str, settings: &'static [Setting], variation: Variation) -> Self {
        Self { name, settings, variation, winners_name: name, suits_rescue: |_| false }
    }

    /// Lets rescues use this kind, under this name, for the runs that it `suits`.
    const fn rescuing(mut self, name: &'static str, suits: fn(&Symptoms) -> bool) -> Self {
        self.winners_name = name;
        self.suits_rescue = suits;
        self
    }

    /// Whether its whole point is the rows that runs have seen.
    pub fn is_observed(&self) -> bool {
        matches!(self.variation, Variation::Observed(_))
    }

    /// Whether more rows seen can give it another plan.
    pub fn can_learn(&self) -> bool {
        matches!(self.variation, Variation::None | Variation::Observed(_))
    }

    /// How to plan this kind, with the rows that have been `seen` if it can use those. It ignores pins.
    pub fn recipe(&self, seen: &[Observation]) -> Recipe {
        let learns = self.is_observed() || (self.can_learn() && !seen.is_empty());
        let variation =
            if learns { Variation::Observed(seen.to_vec()) } else { self.variation.clone() };
        let settings = [self.settings, &[(c"qjoin.use_pins", c"off")]].concat();
        Recipe { variation, settings, ..Recipe::default() }
    }
}

/// [`KINDS`], and then other orders for the largest of a statement's searches.
pub fn all(searches: &[Signature]) -> Vec<Kind> {
    let mut kinds = KINDS.to_vec();
    let mut largest: Vec<_> = searches.iter().filter(|search| search.len() > 2).collect();
    largest.sort_by_key(|search| std::cmp::Reverse(search.len()));
    for &search in largest.iter().take(SEARCHES_VARIED) {
        for rank in 0..OTHER_FIRSTS.min(search.len()) {
            let variation = Variation::OtherFirst(search.clone(), rank);
            kinds.push(Kind::new("another first relation", &[], variation));
        }
        for rank in 1..=ANNEALED_ORDERS {
            let variation = Variation::Annealed(search.clone(), rank);
            kinds.push(Kind::new("another annealed order", &[], variation));
        }
    }
    kinds
}
