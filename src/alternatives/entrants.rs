//! The plans that get a trial against the one in use, the holder. `qjoin.tune` and automatic tuning both go
//! through this list, which has the likeliest winners first:
//!
//! 1. The plan for the rows that runs have counted.
//! 2. The holder, without what often ails such a plan: a plain loop, JIT compilation, or workers.
//! 3. The other [`KINDS`].
//! 4. Other orders.
//! 5. The holder with one join changed.

use crate::alternatives::kinds::{self, KINDS, Kind, OBSERVED};
use crate::alternatives::neighbours::Neighbourhood;
use crate::alternatives::subject::{Described, Features, Recipe, Subject};
use crate::pg::utils::guc::Setting;
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::{Observation, Variation};
use std::time::Duration;

/// The number of the entrant that is planned from counted rows.
pub const FROM_COUNTED_ROWS: usize = 0;

/// Starting workers takes some milliseconds, during which a trial cannot be stopped. So under a shorter limit
/// than this, an entrant does without them.
const LEAST_FOR_WORKERS: Duration = Duration::from_millis(30);
/// The same goes for compiling, which can take a second. An entrant is often a plan whose cost is overestimated,
/// so it would be compiled for no good reason, and lose by that alone.
const LEAST_FOR_JIT: Duration = Duration::from_secs(10);

/// The list for one holder.
pub struct Entrants {
    holder: Recipe,
    holders_shape: u64,
    /// Each entrant is planned under these.
    settings: &'static [Setting],
    /// Parts 4 and 5 are added only when they are reached, since that takes a planning of the holder.
    ways: Vec<Way>,
    is_complete: bool,
    neighbourhood: Option<Neighbourhood>,
}

/// How an entrant is found.
#[derive(Clone)]
enum Way {
    Kind(Kind),
    /// A position in [`Neighbourhood::with_lookups`].
    WithLookups(usize),
    WithoutJit,
    WithoutWorkers,
    /// A position in [`Neighbourhood::with_one_join_changed`].
    OneJoinChanged(usize),
}

/// The time that an entrant gets.
#[derive(Clone, Copy)]
pub struct Limits {
    /// For each planning.
    pub planning: Duration,
    /// For the trial that is to follow.
    pub trial: Duration,
}

/// An entrant that has been planned.
pub struct Entrant {
    /// How it was found, as `qjoin.tune` shows it.
    pub name: &'static str,
    pub described: Described,
    pub is_stocks: bool,
    /// It was planned without the values of parameters.
    pub is_generic: bool,
}

/// Why a number has given no entrant.
pub enum Missing {
    /// This one is impossible or just the holder, or its planning has failed or passed its limit.
    Unplanned,
    /// The list is shorter.
    PastTheEnd,
}

impl Entrants {
    /// `holder` gives the plan in use, which has these `features`.
    pub fn new(holder: Recipe, features: Features, settings: &'static [Setting]) -> Self {
        let mut ways = vec![Way::Kind(OBSERVED)];
        if features.has_plain_loop {
            ways.extend([Way::WithLookups(0), Way::WithLookups(1)]);
        }
        if features.is_compiled {
            ways.push(Way::WithoutJit);
        }
        if features.is_parallel {
            ways.push(Way::WithoutWorkers);
        }
        for kind in KINDS {
            let changes_nothing = kind.has_no_seqscan && !features.has_sequential_scan;
            if !kind.is_observed() && !changes_nothing {
                ways.push(Way::Kind(kind));
            }
        }
        let holders_shape = features.shape;
        Self { holder, holders_shape, settings, ways, is_complete: false, neighbourhood: None }
    }

    /// Plans the entrant of this number. `counted_rows` is called only for [`FROM_COUNTED_ROWS`]: plans from
    /// PostgreSQL's own estimates differ more from each other.
    pub fn plan(
        &mut self,
        number: usize,
        subject: &Subject,
        limits: Limits,
        counted_rows: impl FnOnce() -> Vec<Observation>,
    ) -> Result<Entrant, Missing> {
        if number >= self.ways.len() && !self.is_complete {
            self.complete(subject, limits.planning);
        }
        let way = self.ways.get(number).ok_or(Missing::PastTheEnd)?.clone();
        let seen = if number == FROM_COUNTED_ROWS { counted_rows() } else { Vec::new() };
        self.plan_by(&way, subject, limits, &seen).ok_or(Missing::Unplanned)
    }

    fn plan_by(
        &mut self,
        way: &Way,
        subject: &Subject,
        limits: Limits,
        seen: &[Observation],
    ) -> Option<Entrant> {
        let recipe = self.recipe(way, subject, limits.planning, seen)?.with(self.settings);
        let is_stocks = matches!(recipe.variation, Variation::Stock);
        let is_generic = recipe.is_generic;
        let described = describe_for_trial(subject, recipe, limits)?;

        // It has found the holder again. A label for its short trial must not make that pass for a new plan.
        if described.features.shape == self.holders_shape && !matches!(way, Way::WithoutJit) {
            return None;
        }
        // A neighbour with one more loop nearly always has a cross product.
        if let Way::OneJoinChanged(_) = way
            && described.loops > self.neighbourhood(subject, limits.planning).loops
        {
            return None;
        }
        Some(Entrant { name: way.name(), described, is_stocks, is_generic })
    }

    fn recipe(
        &mut self,
        way: &Way,
        subject: &Subject,
        limit: Duration,
        seen: &[Observation],
    ) -> Option<Recipe> {
        let without_jit = Labels { has_no_jit: true, ..Labels::default() };
        let recipe = match *way {
            Way::Kind(ref kind) => kind.recipe(seen),
            Way::WithoutJit => Recipe { labels: without_jit, ..self.holder.clone() },
            Way::WithoutWorkers => {
                let labels = Labels { is_serial: true, ..Labels::default() };
                Recipe { labels, ..self.holder.clone() }
            }
            Way::WithLookups(position) => {
                let plans = &self.neighbourhood(subject, limit).with_lookups;
                Recipe::following(plans.get(position)?, Origin::Trial)
            }
            Way::OneJoinChanged(position) => {
                let plans = &self.neighbourhood(subject, limit).with_one_join_changed;
                Recipe::following(plans.get(position)?, Origin::Trial)
            }
        };
        Some(recipe)
    }

    /// Adds the other orders and the neighbours to the list.
    fn complete(&mut self, subject: &Subject, limit: Duration) {
        let neighbourhood = self.neighbourhood(subject, limit);
        let other_orders = kinds::other_orders(&neighbourhood.searches);
        let neighbours = 0..neighbourhood.with_one_join_changed.len();
        self.ways.extend(other_orders.into_iter().map(Way::Kind));
        self.ways.extend(neighbours.map(Way::OneJoinChanged));
        self.is_complete = true;
    }

    /// It is empty if the holder cannot be planned within `limit`.
    fn neighbourhood(&mut self, subject: &Subject, limit: Duration) -> &Neighbourhood {
        let find = || subject.neighbourhood(&self.holder, limit).unwrap_or_default();
        self.neighbourhood.get_or_insert_with(find)
    }
}

impl Way {
    fn name(&self) -> &'static str {
        match self {
            Self::Kind(kind) => kind.name,
            Self::WithLookups(_) => "lookups in place of a loop",
            Self::WithoutJit => "without JIT",
            Self::WithoutWorkers => "without workers",
            Self::OneJoinChanged(_) => "one join changed",
        }
    }
}

/// Plans by `recipe`, and adds the labels that the plan needs to be tried within its limit.
fn describe_for_trial(subject: &Subject, mut recipe: Recipe, limits: Limits) -> Option<Described> {
    let mut described = subject.describe(&recipe, limits.planning)?;
    if described.features.is_parallel && limits.trial < LEAST_FOR_WORKERS {
        recipe.labels.is_serial = true;
        described = subject.describe(&recipe, limits.planning)?;
    }
    // This label changes nothing else about a plan, so it takes no further planning.
    if described.features.is_compiled && limits.trial < LEAST_FOR_JIT {
        described.labels.has_no_jit = true;
        described.features.is_compiled = false;
    }
    Some(described)
}
