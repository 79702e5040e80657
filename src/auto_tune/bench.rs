//! Plans and runs what the schedule asks for, on the values of one real run.

use crate::alternatives::kinds;
use crate::alternatives::kinds::{KINDS, Kind};
use crate::alternatives::running::{Running, identity};
use crate::alternatives::subject::{Described, Recipe, Subject, Timing};
use crate::auto_tune::Occasion;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::pins::labels::{Labels, STOCK};
use crate::statements::record::MOST_PLAN;
use pgrx::pg_sys::DEBUG2;
use qjoin_core::PENALTY;
use qjoin_core::schedule::trials::{Candidate, Proposal, Proposed, Timed, Trials};
use std::cell::OnceCell;
use std::time::Duration;

/// A trial cannot be stopped while its workers start or its expressions are compiled. So a shorter
/// limit than these rules them out, except in a full turn beside a real run that has paid for them too.
const LEAST_FOR_WORKERS: Duration = Duration::from_millis(30);
const LEAST_FOR_JIT: Duration = Duration::from_secs(1);

pub struct Bench<'a> {
    running: &'a Running,
    occasion: &'a Occasion,
    subject: Subject,
    started: Instant,
    /// The plan in use, and the same when it is followed as a pin, which gives its neighbours.
    current: OnceCell<Option<Described>>,
    followed: OnceCell<Option<Described>>,
}

impl<'a> Bench<'a> {
    pub fn new(running: &'a Running, occasion: &'a Occasion, mut subject: Subject) -> Self {
        subject.inputs.rows = occasion.rows;
        let (current, followed) = Default::default();
        Self { running, occasion, subject, started: Instant::now(), current, followed }
    }

    /// Empty text stands for the usual plan, and none for the one in use.
    fn recipe(&self, plan: Option<&[u8]>) -> Recipe {
        match plan.or(self.occasion.plan.as_deref()) {
            None | Some([]) => self.running.usual(),
            Some(plan) => self.running.following(plan, Origin::Trial),
        }
    }

    fn current(&self, limit: Duration) -> Option<&Described> {
        let describe = || self.subject.describe(&self.recipe(None), limit);
        self.current.get_or_init(describe).as_ref()
    }

    /// `Err` is the answer if there is no such entrant.
    fn entrant(&self, number: usize, limit: Duration) -> Result<Recipe, Proposal> {
        let plan = self.running.execution.plan();
        let unrestrained = [(plan.is_compiled(), false), (plan.is_parallel(), true)];
        let observe = || self.subject.observe(&self.recipe(None), limit, self.running.execution);
        let of_kind =
            |kind: &Kind| kind.recipe(&kind.is_observed().then(observe).unwrap_or_default());
        // The observed rows come first, then the same plan without JIT or workers.
        if let Some(&(applies, is_serial)) =
            number.checked_sub(1).and_then(|at| unrestrained.get(at))
        {
            let labels = Labels { is_serial, has_no_jit: true, ..Labels::default() };
            return applies.then(|| Recipe { labels, ..self.recipe(None) }).ok_or(Proposal::None);
        }
        let number = number.saturating_sub(unrestrained.len());
        if let Some(kind) = KINDS.get(number) {
            return Ok(of_kind(kind));
        }
        let current = self.current(limit).ok_or(Proposal::End)?;
        let follow = |plan: &[u8]| Recipe::following(plan, Origin::Trial);
        let describe = || self.subject.describe(&follow(&current.text), limit);
        let neighbours = self.followed.get_or_init(describe).iter().flat_map(|own| &own.neighbours);
        let others = kinds::all(&current.searches).split_off(KINDS.len());
        let mut all = neighbours.map(|own| follow(&own.plan)).chain(others.iter().map(of_kind));
        all.nth(number - KINDS.len()).ok_or(Proposal::End)
    }

    fn proposed(&self, candidate: Candidate, limit: Duration) -> Result<Proposed, Proposal> {
        let is_generic = self.running.source.is_generic;
        let (mut recipe, name) = match candidate {
            Candidate::Stock => (Recipe { is_generic, ..kinds::STOCK.recipe(&[]) }, Some(STOCK)),
            Candidate::Usual => (self.running.usual(), Some(&[][..])),
            Candidate::Entrant(number) => (self.entrant(number, limit)?, None),
        };
        let describe = |recipe: &Recipe| self.subject.describe(recipe, limit);
        let (real, is_safer) = (self.running.execution.plan(), name.is_some());
        let is_like_real = is_safer && limit >= self.occasion.run.time;
        let (mut found, mut labels) = (describe(&recipe).ok_or(Proposal::None)?, Labels::default());
        if found.is_parallel && limit < LEAST_FOR_WORKERS && !(is_like_real && real.is_parallel()) {
            (recipe.labels.is_serial, labels.is_serial) = (true, true);
            found = describe(&recipe).ok_or(Proposal::None)?;
        }
        labels.has_no_jit =
            found.is_compiled && limit < LEAST_FOR_JIT && !(is_like_real && real.is_compiled());
        let is_restrained = labels != Labels::default();
        // Its trials know the values, so a prepared statement's runs must too.
        labels.is_custom =
            !is_safer && !recipe.is_generic && self.running.execution.has_parameters();

        let plan = match name {
            Some([]) if !is_restrained => Vec::new(),
            Some(STOCK) => labels.added_to(STOCK),
            _ if (1..=MOST_PLAN).contains(&found.text.len()) => labels.added_to(&found.text),
            _ => return Err(Proposal::None),
        };
        let identity = identity(found.shape, found.is_compiled && !labels.has_no_jit);
        let planned = Timing { planning: found.planning_time, ..Timing::default() };
        let planning = self.as_real_run(plan.is_empty(), planned);
        let relative_cost = found.cost % PENALTY / real.cost();
        Ok(Proposed { plan, identity, planning, relative_cost, is_restrained })
    }

    /// What a real run would take.
    fn as_real_run(&self, is_usual: bool, timing: Timing) -> Timed {
        let (source, total) = (self.running.source, timing.total());
        // A remembered plan replaces one that PostgreSQL has cached, or has just made.
        let (time, surcharge) = match (is_usual, self.occasion.is_cached) {
            (true, true) => (timing.run, Duration::ZERO),
            (false, true) => (total, timing.planning),
            (false, false) if !source.runs_once => {
                (total + source.planning_time, source.planning_time)
            }
            _ => (total, Duration::ZERO),
        };
        Timed { time, is_stopped: timing.is_cut_short, surcharge }
    }
}

impl Trials for Bench<'_> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn propose(&mut self, candidate: Candidate, limit: Duration) -> Proposal {
        self.proposed(candidate, limit).map_or_else(|answer| answer, Proposal::Plan)
    }

    fn time(&mut self, plan: Option<&[u8]>, limit: Duration) -> Option<Timed> {
        let recipe = self.recipe(plan);
        let timing = self.subject.time(&recipe, limit, &mut Vec::new()).ok()??;
        let name = recipe.plan.as_ref().map_or(&b"the usual plan"[..], |(plan, _)| plan);
        let (name, ms) = (name.escape_ascii(), timing.total().as_secs_f64() * 1e3);
        let verb = if timing.is_cut_short { "stopped" } else { "ended" };
        log(DEBUG2, &format!("qjoin tried {name}, and {verb} after {ms:.1} ms"));
        Some(self.as_real_run(recipe.plan.is_none(), timing))
    }
}
