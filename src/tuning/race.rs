//! The race: each plan runs until it is slower than the best so far, and a leader must then beat
//! the current plan again.

use crate::alternatives::kinds;
use crate::alternatives::kinds::Kind;
use crate::alternatives::subject::{Described, Measured, Recipe, Subject, Timing};
use crate::pg::utils::clock::Instant;
use crate::pg::utils::unwind::notice;
use crate::planner::orders::variation::{Observation, Variation};
use crate::settings;
use crate::tuning::last_round::wins_clearly;
use crate::tuning::standings::{Entrant, Standings};
use crate::tuning::{UNHINDERED, following, generic};
use qjoin_core::schedule::win::CLEAR_WIN;
use std::time::Duration;

/// Until some plan has finished, a trial may take this share of the budget. Then four times more.
const FIRST_LIMIT: f64 = 0.01;
/// A round of such longer trials may take this share of the time that is left.
const ROUND_SHARE: f64 = 0.25;
/// The most plans that are made from observed row counts.
const FEEDBACK_ROUNDS: usize = 8;
/// The most leaders whose neighbours are tried. Each takes at most `IMPROVED` of the last one's time.
const IMPROVEMENTS: usize = 3;
const IMPROVED: f64 = 0.9;
/// The sets of values that plans are made for. All sets are run.
const SETS_PLANNED: usize = 3;

pub(super) const CURRENT: usize = 0;

pub(super) struct Race<'a> {
    /// The statement with each set of values. There is at least one.
    pub sets: &'a [Subject],
    deadline: Instant,
    /// For a trial of all sets, while no plan has finished.
    limit: Duration,
    pub entrants: Vec<Entrant>,
    /// The plan to beat is the generic one.
    is_generic: bool,
    /// Plans that did not fit or failed.
    refused: Vec<Vec<u8>>,
    /// By set of values.
    seen: Vec<Vec<Observation>>,
    feedback_rounds: usize,
}

/// `None` if the statement has no join.
pub fn run(
    sets: &[Subject],
    has_parameters: bool,
    deadline: Instant,
    budget: Duration,
) -> Option<Standings> {
    let mut race = Race {
        sets,
        deadline,
        limit: budget.mul_f64(FIRST_LIMIT),
        entrants: Vec::new(),
        refused: Vec::new(),
        seen: vec![Vec::new(); sets.len()],
        feedback_rounds: 0,
        is_generic: false,
    };
    // Describing a plan takes qjoin's hook, which then leaves PostgreSQL to it.
    let as_now = if settings::enabled() { Variation::None } else { Variation::Stock };
    let [current, generic] = [false, true].map(|is_generic| {
        (has_parameters || !is_generic).then_some(())?;
        let recipe = Recipe { variation: as_now.clone(), is_generic, ..Recipe::default() };
        sets[0].describe(&recipe.with(&UNHINDERED[..1]), race.remaining())
    });
    let generic = generic.zip(current.as_ref()).filter(|(own, custom)| own.shape != custom.shape);
    let generic = generic.map(|(own, custom)| (generic::is_chosen(&own, custom), own.text));
    let (plan, searches) =
        current.map_or_else(Default::default, |found| (Some(found.text), found.searches));
    if plan.as_ref().is_some_and(Vec::is_empty) {
        return None;
    }
    race.entrants.push(Entrant::new("current plan", plan.unwrap_or_default()));

    race.trial(CURRENT);
    if !race.entrants[CURRENT].is_cut_short() && race.may_start_trial() {
        // The first run has filled the caches that the others will find full.
        race.trial(CURRENT);
    }
    let bystander = generic.and_then(|(is_chosen, plan)| race.enter_generic(plan, is_chosen));
    // The other plans run from their text, but this one runs as the session plans it.
    let followed = race.follow(&race.entrants[CURRENT].plan);
    let is_pinnable = followed.is_some();
    let neighbours = followed.into_iter().flat_map(|own| own.neighbours);
    for neighbour in neighbours.filter(|own| own.has_same_joins) {
        race.enter_plan(neighbour.name, neighbour.plan);
    }
    for kind in kinds::all(&searches) {
        race.enter(&kind);
    }
    race.lengthen_until_one_finishes();
    while race.enter_from_feedback() {}
    race.repeat_unfair_trials();
    race.improve_leader();

    let winner = race.hold_final();
    if !is_pinnable {
        race.entrants[CURRENT].plan.clear();
    }
    if let Some(winner) = winner.filter(|_| race.is_generic) {
        let plan = &mut race.entrants[winner].plan;
        *plan = generic::for_prepared_statement(&sets[0], plan, budget);
    }
    race.entrants.extend(bystander);
    Some(Standings { entrants: race.entrants, winner, is_generic_slow: race.is_generic })
}

impl Race<'_> {
    pub fn remaining(&self) -> Duration {
        self.deadline.time_left()
    }

    pub fn finished(&self) -> impl Iterator<Item = (usize, &Entrant)> {
        self.entrants.iter().enumerate().filter(|(_, entrant)| entrant.has_finished())
    }

    pub fn best_time(&self) -> Option<Duration> {
        self.finished().map(|(_, entrant)| entrant.total()).min()
    }

    /// Whether one more trial leaves the time for a round of the final.
    fn may_start_trial(&self) -> bool {
        self.remaining() > self.best_time().map_or(Duration::ZERO, |best| best * 4)
    }

    pub fn time_once(&mut self, at: usize, set: usize, limit: Duration) -> Measured {
        let recipe = match at {
            CURRENT => Recipe { is_generic: self.is_generic, ..Recipe::default() },
            _ => following(&self.entrants[at].plan),
        };
        let timed = self.sets[set].time(&recipe, limit, &mut self.seen[set])?;
        // A generic plan is made once for many runs.
        let planning = |own: Timing| if recipe.is_generic { Duration::ZERO } else { own.planning };
        Ok(timed.map(|own| Timing { planning: planning(own), ..own }))
    }

    /// Times the generic plan. If a prepared statement gets it and it is clearly the slower, it
    /// becomes the plan to beat. Otherwise it is returned, and only reported.
    fn enter_generic(&mut self, plan: Vec<u8>, is_chosen: bool) -> Option<Entrant> {
        let limit = self.best_time().map_or(self.limit, |best| self.limit.max(best * 2));
        let custom =
            std::mem::replace(&mut self.entrants[CURRENT], Entrant::new("generic plan", plan));
        self.is_generic = true;
        self.entrants[CURRENT].timings = self.time(CURRENT, limit).unwrap_or_default();
        self.show(CURRENT);
        let mut pairs = custom.timings.iter().zip(&self.entrants[CURRENT].timings);
        self.is_generic = is_chosen
            && pairs
                .any(|(&custom, &generic)| generic.is_cut_short || wins_clearly(custom, generic));
        if !self.is_generic {
            return Some(std::mem::replace(&mut self.entrants[CURRENT], custom));
        }
        if self.follow(&custom.plan).is_some() {
            self.entrants.push(custom);
        }
        None
    }

    /// Runs the plans that this kind gives for the first sets, unless they have been tried.
    fn enter(&mut self, kind: &Kind) -> bool {
        let mut has_entered = false;
        for set in 0..self.sets.len().min(SETS_PLANNED) {
            if !self.may_start_trial() {
                break;
            }
            // Plans from PostgreSQL's own estimates differ more from each other.
            let seen = if kind.is_observed() { &self.seen[set][..] } else { &[] };
            let recipe = kind.recipe(seen).with(UNHINDERED);
            if let Some(found) = self.sets[set].describe(&recipe, self.remaining() / 4) {
                has_entered |= self.enter_plan(kind.name, found.text);
            }
        }
        has_entered
    }

    /// False if it has been tried.
    fn enter_plan(&mut self, name: &'static str, plan: Vec<u8>) -> bool {
        let mut tried = self.entrants.iter().map(|entrant| &entrant.plan).chain(&self.refused);
        if plan.is_empty() || tried.any(|other| *other == plan) {
            return false;
        }
        self.entrants.push(Entrant::new(name, plan));
        let at = self.entrants.len() - 1;
        if !(self.trial(at) && self.is_known_to_fit(at)) {
            self.refused.extend(self.entrants.pop().map(|entrant| entrant.plan));
        }
        true
    }

    /// A trial that was stopped before it had a plan has not shown that.
    fn is_known_to_fit(&self, at: usize) -> bool {
        let Entrant { plan, timings, .. } = &self.entrants[at];
        timings.iter().any(|timing| !timing.run.is_zero()) || self.follow(plan).is_some()
    }

    /// What PostgreSQL makes of a plan that may leave methods open.
    fn follow(&self, plan: &[u8]) -> Option<Described> {
        self.sets[0].describe(&following(plan), self.remaining() / 4)
    }

    /// Changes one join of the leader at a time, and goes on from a plan that is clearly faster.
    fn improve_leader(&mut self) -> Option<()> {
        for _ in 0..IMPROVEMENTS {
            let leader = self.finished().map(|(_, own)| own).min_by_key(|own| own.total())?;
            let goal = leader.total().mul_f64(IMPROVED);
            let Described { neighbours, loops, .. } = self.follow(&leader.plan)?;
            for neighbour in neighbours {
                self.may_start_trial().then_some(())?;
                // One more loop is nearly always a cross product.
                if let Some(found) =
                    self.follow(&neighbour.plan).filter(|found| found.loops <= loops)
                {
                    self.enter_plan(neighbour.name, found.text);
                }
            }
            self.best_time().filter(|&best| best <= goal)?;
        }
        Some(())
    }

    fn enter_from_feedback(&mut self) -> bool {
        self.feedback_rounds += 1;
        self.feedback_rounds <= FEEDBACK_ROUNDS && self.enter(&kinds::OBSERVED)
    }

    /// Runs all sets within `limit` together. Once that is used up, each further set gets an even share
    /// of it, so that every set has a time or a lower bound. `None` if the plan does not fit, or fails.
    fn time(&mut self, at: usize, limit: Duration) -> Option<Vec<Timing>> {
        let sets = self.sets.len();
        let (mut timings, mut left) = (Vec::new(), limit);
        for set in 0..sets {
            let own_limit = left.max(limit / sets as u32).min(self.remaining());
            let timing = match self.time_once(at, set, own_limit) {
                Ok(timed) => timed?,
                Err(failure) if at == CURRENT => failure.raise(),
                // Another order can run a filter on rows that the current one never shows it.
                Err(_) => {
                    let message = format!("{}: failed, and is left out", self.entrants[at].name);
                    notice(message.as_bytes(), None);
                    return None;
                }
            };
            timings.push(timing);
            left = left.saturating_sub(timing.total());
        }
        Some(timings)
    }

    /// Runs an entrant until it is slower than the best of the others. False if it cannot run.
    fn trial(&mut self, at: usize) -> bool {
        let best =
            self.finished().filter(|(other, _)| *other != at).map(|(_, other)| other.total()).min();
        let Some(timings) = self.time(at, best.unwrap_or(self.limit)) else { return false };
        self.entrants[at].update(timings);
        self.show(at);
        true
    }

    fn show(&self, at: usize) {
        let entrant = &self.entrants[at];
        let time = |timing: &Timing| {
            let how = if timing.is_cut_short { "stopped after " } else { "" };
            format!("{how}{:.1} ms", timing.total().as_secs_f64() * 1e3)
        };
        let times = entrant.timings.iter().map(time).collect::<Vec<_>>().join(", ");
        let left = self.remaining().as_secs_f64();
        notice(format!("{}: {times}, with {left:.1} s left", entrant.name).as_bytes(), None);
    }

    /// Each round has longer trials of fewer plans, the likeliest winners first.
    fn lengthen_until_one_finishes(&mut self) {
        while self.best_time().is_none() && !self.remaining().is_zero() {
            self.limit *= 4;
            let plans = self.remaining().mul_f64(ROUND_SHARE).div_duration_f64(self.limit) as usize;
            let others = (1..self.entrants.len()).take(plans.max(1));
            self.enter_from_feedback();
            // The current plan goes last, since it is the one known to be slow.
            for at in others.chain([CURRENT]) {
                if self.entrants[at].is_cut_short() && self.may_start_trial() {
                    self.trial(at);
                }
            }
        }
    }

    /// A plan gets a second chance if it lost while it fetched its pages, or was stopped too soon.
    fn repeat_unfair_trials(&mut self) {
        for at in 1..self.entrants.len() {
            let entrant = &self.entrants[at];
            let was_cold = entrant.timings.iter().any(|timing| timing.was_cold);
            let was_short =
                self.best_time().is_some_and(|best| entrant.total() < best.mul_f64(CLEAR_WIN));
            if entrant.is_cut_short() && (was_cold || was_short) && self.may_start_trial() {
                self.trial(at);
            }
        }
    }
}
