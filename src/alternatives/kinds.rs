//! The kinds of plan that can be tried in place of the usual one. A new kind is one line of [`KINDS`].

use crate::alternatives::subject::Recipe;
use crate::pg::nodes::plan::Method;
use crate::pg::utils::guc::Setting;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::{Observation, Signature, Variation};
use std::cmp::Reverse;

/// How many of a statement's searches get orders of their own. Each adds a dozen trials or more, and a
/// statement over views can have scores of searches.
pub const SEARCHES_VARIED: usize = 3;
/// How many orders of each sort such a search gets. They come by their estimated cost, so each further one is
/// less likely to win.
const OTHER_FIRSTS: usize = 8;
const ANNEALED_ORDERS: usize = 4;

const NO_LOOPS: Setting = (c"enable_nestloop", c"off");
const NO_MERGES: Setting = (c"enable_mergejoin", c"off");
const NO_HASHES: Setting = (c"enable_hashjoin", c"off");
const BUSHY: Setting = (c"qjoin.tree_shape", c"bushy");
const NO_REWRITES: Setting = (c"qjoin.disabled_rewrites", c"all");
const COUT: Setting = (c"qjoin.cost_model", c"cout");
const CHEAP_RANDOM_READS: Setting = (c"random_page_cost", c"1");
const NO_PINS: Setting = (c"qjoin.use_pins", c"off");

/// What a rescue knows about the plan that has run away.
pub struct Symptoms {
    /// That of the join at or above the busiest node.
    pub method: Option<Method>,
    /// The plan has counted on a LIMIT to end it early.
    pub is_limited: bool,
}

/// One way to make the planner choose another plan.
#[derive(Clone)]
pub struct Kind {
    /// As an entrant of `qjoin.tune`.
    pub name: &'static str,
    settings: &'static [Setting],
    variation: Variation,
    /// A pin holds only joins, so other scans need a label that stays with the plan.
    pub has_no_seqscan: bool,
    /// It asks for a rewritten form, whatever that costs.
    is_rewritten: bool,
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
pub const KINDS: [Kind; 16] = [
    OBSERVED,
    STOCK,
    Kind::new("qjoin's plan", &[], Variation::None),
    Kind::new("as written", &[NO_REWRITES], Variation::None),
    Kind::new("rewritten", &[], Variation::None).rewritten(),
    // The rows that a LIMIT has waited for in vain give no count to plan with.
    Kind::new("ignoring the LIMIT", &[], Variation::IgnoreLimit)
        .rescuing("a plan that ignores the LIMIT", |run| run.is_limited),
    Kind::new("without nested loops", &[NO_LOOPS], Variation::None)
        .rescuing("a plan without nested loops", |run| {
            matches!(run.method, Some(Method::Loop | Method::Lookup))
        }),
    Kind::new("without sequential scans", &[], Variation::None).without_sequential_scans(),
    Kind::new("without merge joins", &[NO_MERGES], Variation::None)
        .rescuing("a plan without merge joins", |run| run.method == Some(Method::Merge)),
    Kind::new("without hash joins", &[NO_HASHES], Variation::None)
        .rescuing("a plan without hash joins", |run| run.method == Some(Method::Hash)),
    Kind::new("only hash joins", &[NO_LOOPS, NO_MERGES], Variation::None),
    Kind::new("only nested loops", &[NO_HASHES, NO_MERGES], Variation::None),
    Kind::new("a bushy tree", &[BUSHY], Variation::Bushy),
    Kind::new("smallest joins first", &[COUT], Variation::None),
    Kind::new("smallest joins first, bushy", &[COUT, BUSHY], Variation::Bushy),
    Kind::new("cheap random reads", &[CHEAP_RANDOM_READS], Variation::None),
];

impl Kind {
    const fn new(name: &'static str, settings: &'static [Setting], variation: Variation) -> Self {
        Self {
            name,
            settings,
            variation,
            has_no_seqscan: false,
            is_rewritten: false,
            winners_name: name,
            suits_rescue: |_| false,
        }
    }

    const fn rewritten(mut self) -> Self {
        self.is_rewritten = true;
        self
    }

    /// Makes it a rival in those rescues whose symptoms it `suits`.
    const fn rescuing(mut self, winners_name: &'static str, suits: fn(&Symptoms) -> bool) -> Self {
        self.winners_name = winners_name;
        self.suits_rescue = suits;
        self
    }

    const fn without_sequential_scans(mut self) -> Self {
        self.has_no_seqscan = true;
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

    /// How to plan this kind. One that can learn plans with the rows that have been `seen`. A stored pin is left
    /// out, since it would give the same plan for every kind.
    pub fn recipe(&self, seen: &[Observation]) -> Recipe {
        let uses_seen_rows = self.is_observed() || (self.can_learn() && !seen.is_empty());
        let variation = if uses_seen_rows {
            Variation::Observed(seen.to_vec())
        } else {
            self.variation.clone()
        };
        let labels = Labels {
            is_rewritten: self.is_rewritten,
            has_no_seqscan: self.has_no_seqscan,
            ..Labels::default()
        };
        Recipe { variation, labels, ..Recipe::default() }.with(self.settings).with(&[NO_PINS])
    }
}

/// Other orders for the largest of a statement's searches.
pub fn other_orders(searches: &[Signature]) -> Vec<Kind> {
    // Two relations have no other order, only other sides.
    let mut largest: Vec<_> = searches.iter().filter(|search| search.len() > 2).collect();
    largest.sort_by_key(|search| Reverse(search.len()));
    largest.truncate(SEARCHES_VARIED);

    let mut kinds = Vec::new();
    for search in largest {
        for rank in 0..OTHER_FIRSTS.min(search.len()) {
            let variation = Variation::OtherFirst(search.clone(), rank);
            kinds.push(Kind::new("another first relation", &[], variation));
        }
        // Rank 0 is the order that the search finds anyway.
        for rank in 1..=ANNEALED_ORDERS {
            let variation = Variation::Annealed(search.clone(), rank);
            kinds.push(Kind::new("another annealed order", &[], variation));
        }
    }
    kinds
}
