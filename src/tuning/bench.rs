//! Plans and runs what the schedule of `qjoin.tune` asks for. One trial is a run on each set of values.

use crate::alternatives::entrants::{Entrants, FROM_COUNTED_ROWS, Limits, Missing};
use crate::alternatives::subject::{Described, Features, Recipe, Subject, Timing};
use crate::pg::utils::clock::Instant;
use crate::pg::utils::unwind::notice;
use crate::planner::orders::variation::Observation;
use crate::tuning::generic::Generic;
use crate::tuning::standings::{Entrant, Standings, TO_BEAT};
use crate::tuning::{UNHINDERED, following};
use qjoin_core::schedule::budget::TrialsForPin;
use qjoin_core::schedule::trials::{Contender, Proposal, Proposed, Timed, Trials};
use qjoin_core::schedule::win::{Direction, is_win, time_to_lose};
use std::time::Duration;

/// Entrants are planned for this many sets of values, since each multiplies the plannings. All sets are run.
const SETS_PLANNED: usize = 3;
/// A plan from counted rows counts other joins, which may lead to yet another plan. After this many for one
/// holder and set, that is taken to go round in circles.
const FEEDBACK_ROUNDS: usize = 8;
/// One planning may take one of this many parts of the time that is left, so that one which never ends leaves
/// time for the others.
const PARTS_FOR_PLANNING: u32 = 4;

pub struct Bench<'a> {
    /// The statement with each set of values. There is at least one.
    sets: &'a [Subject],
    started: Instant,
    deadline: Instant,
    /// Every plan that has been proposed. Its position here is its identity.
    standings: Standings,
    /// The position of the plan for the values, if the generic plan has taken its place as the one to beat.
    custom: Option<usize>,
    /// The position of the generic plan, if it is only reported.
    bystander: Option<usize>,
    /// Those against the present holder.
    entrants: Entrants,
    /// One for each set of values.
    feedback: Vec<Feedback>,
}

/// The rows that trials have counted on one set of values.
#[derive(Clone, Default)]
struct Feedback {
    seen: Vec<Observation>,
    /// A trial has run since a plan was last made from them.
    has_news: bool,
    /// How many plans have been made from them for the present holder.
    rounds: usize,
}

impl<'a> Bench<'a> {
    /// `current` describes the session's own plan, unless the budget has run out before there was one.
    pub fn new(
        sets: &'a [Subject],
        current: Option<&Described>,
        started: Instant,
        budget: Duration,
    ) -> Self {
        let plan = current.map(Described::text).unwrap_or_default();
        let features = current.map(|current| current.features).unwrap_or_default();
        let entrants = entrants_against(&plan, features);
        let to_beat = Entrant::new("current plan", plan, sets.len());
        let mut bench = Self {
            sets,
            started,
            deadline: started + budget,
            standings: Standings { entrants: vec![to_beat], winner: None, is_generic_slow: false },
            custom: None,
            bystander: None,
            entrants,
            feedback: vec![Feedback::default(); sets.len()],
        };
        // This plan runs as the session makes it, so no trial shows whether its text could be pinned.
        if bench.follow(TO_BEAT).is_none() {
            bench.standings.entrants[TO_BEAT].plan.clear();
        }
        bench
    }

    pub fn into_standings(self) -> Standings {
        self.standings
    }

    /// Times the generic plan beside the current one. If a prepared statement gets it, and it is clearly the
    /// slower on some set, it becomes the plan to beat. Otherwise it is only reported.
    pub fn enter_generic(&mut self, generic: Generic, limit: Duration) {
        let mut generic_limit = limit;
        // The first trial fills the caches that the generic plan will find full.
        if self.trial(TO_BEAT, limit).is_some_and(|custom| !custom.is_stopped) {
            self.trial(TO_BEAT, limit);
            generic_limit = limit.max(time_to_lose(self.standings.entrants[TO_BEAT].total()));
        }

        // The generic plan takes the current one's place for its trial, and gives it back unless it is slow.
        let other = self.standings.entrants.len();
        self.standings.entrants.push(Entrant::new("generic plan", generic.plan, self.sets.len()));
        self.standings.entrants.swap(TO_BEAT, other);
        self.standings.is_generic_slow = true;
        self.trial(TO_BEAT, generic_limit);

        let is_slower = (0..self.sets.len()).any(|set| {
            self.standings.entrants[TO_BEAT].timing(set).is_cut_short || self.has_won_on(other, set)
        });
        if generic.is_chosen && is_slower {
            self.custom = Some(other);
        } else {
            self.standings.entrants.swap(TO_BEAT, other);
            self.standings.is_generic_slow = false;
            self.bystander = Some(other);
        }
    }

    /// The position of the plan in use.
    fn holder(&self) -> usize {
        self.standings.winner.unwrap_or(TO_BEAT)
    }

    /// The position of the entrant that runs as this text would. The generic plan's text gives another plan.
    fn position_of(&self, plan: &[u8]) -> Option<usize> {
        let generic = if self.standings.is_generic_slow { Some(TO_BEAT) } else { self.bystander };
        let entrants = &self.standings.entrants;
        (0..entrants.len())
            .find(|&position| Some(position) != generic && entrants[position].plan == plan)
    }

    fn planning_limit(&self) -> Duration {
        self.deadline.time_left() / PARTS_FOR_PLANNING
    }

    /// What PostgreSQL makes of an entrant's text. `None` if it does not fit.
    fn follow(&self, position: usize) -> Option<Described> {
        let recipe = following(&self.standings.entrants[position].plan);
        self.sets[0].describe(&recipe, self.planning_limit())
    }

    /// Plans the entrant of this number for one set of values, and enters it in the standings if it is new.
    fn enter(&mut self, number: usize, set: usize, limit: Duration) -> Result<usize, Missing> {
        let limits = Limits { planning: self.planning_limit(), trial: limit };
        let feedback = &mut self.feedback[set];
        if number == FROM_COUNTED_ROWS {
            feedback.has_news = false;
            feedback.rounds += 1;
        }
        let found =
            self.entrants.plan(number, &self.sets[set], limits, || feedback.seen.clone())?;

        let plan = found.described.text();
        if let Some(position) = self.position_of(&plan) {
            return Ok(position);
        }
        self.standings.entrants.push(Entrant::new(found.name, plan, self.sets.len()));
        Ok(self.standings.entrants.len() - 1)
    }

    /// Each entrant comes once for each set that is planned for. After the last, plans are made from counted rows
    /// for as long as their trials count more.
    fn enter_next(&mut self, number: usize, limit: Duration) -> Result<usize, Missing> {
        let sets = self.sets.len().min(SETS_PLANNED);
        let entered = self.enter(number / sets, number % sets, limit);
        if !matches!(entered, Err(Missing::PastTheEnd)) {
            return entered;
        }
        let may_teach =
            |feedback: &Feedback| feedback.has_news && feedback.rounds < FEEDBACK_ROUNDS;
        let set = self.feedback[..sets].iter().position(may_teach).ok_or(Missing::PastTheEnd)?;
        self.enter(FROM_COUNTED_ROWS, set, limit)
    }

    /// Runs an entrant on one set, and notes its time. `None` if it cannot run. An error of the plan to beat is
    /// the statement's own, and is raised.
    fn run(&mut self, position: usize, set: usize, limit: Duration) -> Option<Timing> {
        let entrant = &mut self.standings.entrants[position];
        let recipe = if position == TO_BEAT {
            Recipe { is_generic: self.standings.is_generic_slow, ..Recipe::default() }
        } else {
            following(&entrant.plan)
        };
        let feedback = &mut self.feedback[set];
        feedback.has_news = true;
        let limit = limit.min(self.deadline.time_left());
        let measured = match self.sets[set].time(&recipe, limit, &mut feedback.seen) {
            Ok(measured) => measured,
            Err(failure) if position == TO_BEAT => failure.raise(),
            // Another order can run a filter on rows that the current one never shows it.
            Err(_) => {
                notice(format!("{}: failed, and is left out", entrant.name).as_bytes(), None);
                None
            }
        };
        let Some(mut timing) = measured else {
            entrant.has_failed = true;
            return None;
        };
        if recipe.is_generic {
            // A generic plan is made once for many runs.
            timing.planning = Duration::ZERO;
        }
        entrant.note(set, timing);
        Some(timing)
    }

    /// Runs all sets within `limit` together. Once that is used up, each further set gets an even share of it,
    /// so that every set has a time or a lower bound.
    fn run_all_sets(&mut self, position: usize, limit: Duration) -> Option<Vec<Timing>> {
        let even_share = limit / self.sets.len() as u32;
        let mut left = limit;
        let mut timings = Vec::new();
        for set in 0..self.sets.len() {
            let timing = self.run(position, set, left.max(even_share))?;
            left = left.saturating_sub(timing.total());
            timings.push(timing);
        }
        Some(timings)
    }

    /// Times an entrant, and tells the user. `None` if it cannot run.
    fn trial(&mut self, position: usize, limit: Duration) -> Option<Timed> {
        let is_newcomer =
            position != TO_BEAT && !self.standings.entrants[position].has_been_tried();
        let mut timings = self.run_all_sets(position, limit)?;
        if is_newcomer {
            // It gets a second chance if it was stopped in a stall, or while it fetched pages that the holder
            // does not need.
            if timings
                .iter()
                .any(|timing| timing.is_cut_short && (timing.was_cold || timing.has_stalled))
            {
                timings = self.run_all_sets(position, limit)?;
            }
            // A trial that was stopped before it had a plan has not shown that its text fits.
            let has_run = timings.iter().any(|timing| !timing.run.is_zero());
            if !has_run && self.follow(position).is_none() {
                self.standings.entrants[position].has_failed = true;
                return None;
            }
        }

        self.show(position, &timings);
        Some(Timed {
            time: timings.iter().map(|timing| timing.total()).sum(),
            is_stopped: timings.iter().any(|timing| timing.is_cut_short),
        })
    }

    fn show(&self, position: usize, timings: &[Timing]) {
        let mut times = Vec::new();
        for timing in timings {
            let how = if timing.is_cut_short { "stopped after " } else { "" };
            times.push(format!("{how}{:.1} ms", timing.total().as_secs_f64() * 1e3));
        }
        let name = self.standings.entrants[position].name;
        let left = self.deadline.time_left().as_secs_f64();
        notice(format!("{name}: {}, with {left:.1} s left", times.join(", ")).as_bytes(), None);
    }

    /// Whether the times so far show that an entrant beats the plan to beat on this set.
    fn has_won_on(&self, position: usize, set: usize) -> bool {
        let timing = self.standings.entrants[position].timing(set);
        let to_beat = self.standings.entrants[TO_BEAT].timing(set);
        !timing.is_cut_short && is_win(timing.total(), to_beat.total(), Direction::Away)
    }
}

fn entrants_against(holder: &[u8], features: Features) -> Entrants {
    Entrants::new(following(holder), features, UNHINDERED)
}

impl Trials for Bench<'_> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn propose(&mut self, number: usize, limit: Duration) -> Proposal {
        // Against the generic plan, the plan for the values is the likeliest winner.
        let entered = match self.custom {
            Some(custom) if number == 0 => Ok(custom),
            Some(_) => self.enter_next(number - 1, limit),
            None => self.enter_next(number, limit),
        };
        let position = match entered {
            Ok(position) => position,
            Err(Missing::Unplanned) => return Proposal::None,
            Err(Missing::PastTheEnd) => return Proposal::End,
        };
        let entrant = &self.standings.entrants[position];
        if entrant.has_failed || entrant.plan.is_empty() {
            return Proposal::None;
        }
        // No entrant is passed over for its cost.
        let plan = entrant.plan.clone();
        Proposal::Plan(Proposed { plan, identity: position as u64, relative_cost: 1.0 })
    }

    fn time(&mut self, contender: Contender, limit: Duration) -> Option<Timed> {
        let position = match contender {
            Contender::InUse => self.holder(),
            Contender::Usual => TO_BEAT,
            Contender::Proposed(plan) => self.position_of(plan)?,
        };
        self.trial(position, limit)
    }
}

impl TrialsForPin for Bench<'_> {
    fn identity_in_use(&self) -> u64 {
        self.holder() as u64
    }

    fn wins_on_every_set(&mut self, plan: &[u8]) -> bool {
        let Some(position) = self.position_of(plan) else { return false };
        for set in 0..self.sets.len() {
            // The plan to beat may have been stopped too soon on this set to have lost.
            let is_open = self.standings.entrants[TO_BEAT].timing(set).is_cut_short;
            if is_open && !self.has_won_on(position, set) {
                let time = self.standings.entrants[position].timing(set).total();
                self.run(TO_BEAT, set, time_to_lose(time));
            }
            if !self.has_won_on(position, set) {
                return false;
            }
        }
        true
    }

    fn put_in_use(&mut self, plan: &[u8]) {
        self.standings.winner = self.position_of(plan);
        let features = self.follow(self.holder()).map(|winner| winner.features);
        self.entrants = entrants_against(plan, features.unwrap_or_default());
        for feedback in &mut self.feedback {
            feedback.rounds = 0;
        }
    }
}
