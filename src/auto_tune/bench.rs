//! Plans and runs what a schedule asks for, on the values of one real run.

use crate::alternatives::entrants::{Entrant, Entrants, Limits, Missing};
use crate::alternatives::running::{Running, identity};
use crate::alternatives::subject::{Features, Recipe, Subject, Timing};
use crate::auto_tune::Occasion;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::statements::MOST_PLAN;
use pgrx::pg_sys::DEBUG2;
use qjoin_core::record::STOCK;
use qjoin_core::schedule::trials::{Contender, Proposal, Proposed, Timed, Trials};
use std::time::Duration;

/// A trial cannot be stopped while its workers start or its expressions are compiled, and the usual plan cannot do
/// without them. It would not end within a shorter limit than these, so it is not run.
const TIME_TO_START_WORKERS: Duration = Duration::from_millis(5);
const TIME_TO_COMPILE: Duration = Duration::from_millis(20);

pub struct Bench<'a> {
    running: &'a Running,
    occasion: &'a Occasion,
    subject: Subject,
    started: Instant,
    /// They are listed when the first is asked for, since a check needs none.
    entrants: Option<Entrants>,
}

impl<'a> Bench<'a> {
    pub fn new(running: &'a Running, occasion: &'a Occasion, mut subject: Subject) -> Self {
        subject.inputs.rows = occasion.rows;
        Self { running, occasion, subject, started: Instant::now(), entrants: None }
    }

    fn recipe(&self, contender: Contender) -> Recipe {
        match (contender, &self.occasion.remembered) {
            (Contender::Proposed(plan), _) => self.running.following(plan, Origin::Trial),
            (Contender::InUse, Some(remembered)) => {
                self.running.following(&remembered.plan, Origin::Trial)
            }
            (Contender::InUse, None) | (Contender::Usual, _) => self.running.usual(),
        }
    }

    /// An entrant in the form in which it would be remembered.
    fn proposal_of(&self, entrant: &Entrant) -> Proposal {
        let described = &entrant.described;
        let joins = if entrant.is_stocks { STOCK } else { &described.joins };
        if !(1..=MOST_PLAN).contains(&joins.len()) {
            return Proposal::None;
        }
        // Its trials know the values, so a prepared statement's runs must too.
        let mut labels = described.labels;
        labels.is_custom |= !entrant.is_generic && self.running.execution.has_parameters();
        Proposal::Plan(Proposed {
            plan: labels.added_to(joins),
            identity: identity(described.features.shape, described.features.is_compiled),
            relative_cost: described.cost / self.running.execution.plan().cost(),
        })
    }

    /// What a real run would take. It has a cached usual plan for nothing, and makes any other after that one.
    fn as_real_run(&self, is_usual: bool, timing: Timing) -> Timed {
        let time = match (is_usual, self.occasion.is_cached) {
            (true, true) => timing.run,
            (true, false) | (false, true) => timing.total(),
            (false, false) => timing.total() + self.running.source.planning_time,
        };
        Timed { time, is_stopped: timing.is_cut_short }
    }

    /// The least time in which the usual plan could end.
    fn usual_start_up(&self) -> Duration {
        if self.running.given.is_compiled() {
            TIME_TO_COMPILE
        } else if self.running.given.is_parallel() {
            TIME_TO_START_WORKERS
        } else {
            Duration::ZERO
        }
    }
}

impl Trials for Bench<'_> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn propose(&mut self, number: usize, limit: Duration) -> Proposal {
        let execution = self.running.execution;
        let in_use = self.recipe(Contender::InUse);
        let list = || Entrants::new(in_use.clone(), Features::of(execution.plan()), &[]);
        let entrants = self.entrants.get_or_insert_with(list);

        let limits = Limits { planning: limit, trial: limit };
        let counted_rows = || self.subject.observe(&in_use, limit, execution);
        match entrants.plan(number, &self.subject, limits, counted_rows) {
            Ok(entrant) => self.proposal_of(&entrant),
            Err(Missing::Unplanned) => Proposal::None,
            Err(Missing::PastTheEnd) => Proposal::End,
        }
    }

    fn time(&mut self, contender: Contender, mut limit: Duration) -> Option<Timed> {
        if contender == Contender::Usual && limit < self.usual_start_up() {
            return Some(Timed { time: limit, is_stopped: true });
        }
        let recipe = self.recipe(contender);
        let is_usual = recipe.plan.is_none();
        if is_usual && self.occasion.is_cached {
            // The trial has to make the plan that a real run finds in the cache.
            limit += self.running.source.planning_time;
        }
        let mut timing = self.subject.time(&recipe, limit, &mut Vec::new()).ok()??;
        // An entrant that is stopped has no other turn for a whole sweep, which one stall must not decide.
        let run = &self.occasion.run;
        let has_room = self.now() + limit <= run.time.min(run.time_left);
        if timing.is_cut_short && timing.has_stalled && !is_usual && has_room {
            timing = self.subject.time(&recipe, limit, &mut Vec::new()).ok()??;
        }

        let name = recipe.plan.as_ref().map_or(&b"the usual plan"[..], |(plan, _)| plan);
        let verb = if timing.is_cut_short { "stopped" } else { "ended" };
        let ms = timing.total().as_secs_f64() * 1e3;
        log(DEBUG2, &format!("qjoin tried {}, and {verb} after {ms:.1} ms", name.escape_ascii()));
        Some(self.as_real_run(is_usual, timing))
    }
}
