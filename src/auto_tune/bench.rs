//! Plans and runs what the schedule asks for, on the values of one real run.

use super::Occasion;
use crate::alternatives::kinds::{self, KINDS, Kind};
use crate::alternatives::running::{Running, identity};
use crate::alternatives::subject::{Described, Recipe, Subject};
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::execution::Inputs;
use crate::pg::log;
use crate::pins::cache::Origin;
use crate::pins::labels::{Labels, STOCK};
use crate::statements::record::MOST_PLAN;
use pgrx::pg_sys::DEBUG2;
use qjoin_core::model::PENALTY;
use qjoin_core::schedule::trials::{Candidate, InUse, Proposal, Proposed, Timed, Trials};
use std::cell::OnceCell;
use std::time::{Duration, Instant};

/// A trial cannot be stopped while its workers start or its expressions are compiled. So a shorter
/// limit than these rules them out, except in a full turn beside a real run that has paid for them too.
const LEAST_FOR_WORKERS: Duration = Duration::from_millis(30);
const LEAST_FOR_JIT: Duration = Duration::from_secs(1);

pub struct Bench<'a> {
    running: &'a Running,
    occasion: &'a Occasion,
    subject: Subject,
    inputs: Inputs,
    started: Instant,
    /// The plan in use, and the same when it is followed as a pin, which gives its neighbours.
    current: OnceCell<Option<Described>>,
    followed: OnceCell<Option<Described>>,
}

impl<'a> Bench<'a> {
    pub fn new(running: &'a Running, occasion: &'a Occasion) -> Self {
        let mut subject = running.subject(Purpose::Trial);
        subject.query = subject.query.with_reading_ctes();
        let mut inputs = running.execution.inputs();
        inputs.rows = occasion.rows;
        let (current, followed) = Default::default();
        Self { running, occasion, subject, inputs, started: Instant::now(), current, followed }
    }

    /// `None` if another plan is in use, or if it has not been planned yet and `may_plan` is false.
    pub fn usual_plan(&self, may_plan: bool) -> Option<Vec<u8>> {
        let run = self.occasion.run;
        (run.in_use == InUse::Usual && (may_plan || self.current.get().is_some())).then_some(())?;
        let text = &self.current(run.time)?.text;
        (1..=MOST_PLAN).contains(&text.len()).then(|| text.clone())
    }

    /// Empty text stands for the usual plan, and none for the one in use.
    fn recipe(&self, plan: Option<&[u8]>) -> Recipe {
        match plan.or(self.occasion.plan.as_deref()) {
            None | Some([]) => self.running.usual(),
            Some(plan) => self.running.following(plan, Origin::Trial),
        }
    }

    fn current(&self, limit: Duration) -> Option<&Described> {
        self.current
            .get_or_init(|| self.subject.describe(&self.recipe(None), self.inputs, limit))
            .as_ref()
    }

    /// `Err` is the answer if there is no such entrant.
    fn entrant(&self, number: usize, limit: Duration) -> Result<Recipe, Proposal> {
        let plan = self.running.execution.plan();
        let unrestrained = [(plan.is_compiled(), false), (plan.is_parallel(), true)];
        let of_kind = |kind: &Kind| match kind.is_observed() {
            true => {
                let outputs = self.running.execution.outputs();
                kind.recipe(&self.subject.observe(
                    &self.recipe(None),
                    self.inputs,
                    limit,
                    plan,
                    &outputs,
                ))
            }
            false => kind.recipe(&[]),
        };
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
        let followed = self
            .followed
            .get_or_init(|| self.subject.describe(&follow(&current.text), self.inputs, limit));
        let neighbours =
            followed.iter().flat_map(|own| &own.neighbours).map(|own| follow(&own.plan));
        let others =
            kinds::all(&current.searches).into_iter().skip(KINDS.len()).map(|kind| of_kind(&kind));
        neighbours.chain(others).nth(number - KINDS.len()).ok_or(Proposal::End)
    }

    /// What a real run would take, if the planner takes `planning` and the executor `run`.
    fn with_planning(
        &self,
        is_usual: bool,
        planning: Duration,
        run: Duration,
        is_stopped: bool,
    ) -> Timed {
        let source = self.running.source;
        let is_cached = self.occasion.is_cached;
        // A remembered plan replaces one that PostgreSQL has cached, or has just made.
        let (time, surcharge) = match (is_usual, is_cached) {
            (true, true) => (run, Duration::ZERO),
            (false, true) => (run + planning, planning),
            (false, false) if !source.runs_once => {
                (run + planning + source.planning_time, source.planning_time)
            }
            _ => (run + planning, Duration::ZERO),
        };
        Timed { time, is_stopped, surcharge }
    }
}

impl Trials for Bench<'_> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn propose(&mut self, candidate: Candidate, limit: Duration) -> Proposal {
        let (mut recipe, name) = match candidate {
            Candidate::Stock => (
                Recipe { is_generic: self.running.source.is_generic, ..kinds::STOCK.recipe(&[]) },
                Some(STOCK),
            ),
            Candidate::Usual => (self.running.usual(), Some(&[][..])),
            Candidate::Entrant(number) => match self.entrant(number, limit) {
                Ok(recipe) => (recipe, None),
                Err(answer) => return answer,
            },
        };
        let (real, is_safer) = (self.running.execution.plan(), name.is_some());
        let Some(mut found) = self.subject.describe(&recipe, self.inputs, limit) else {
            return Proposal::None;
        };
        let (mut labels, is_like_real) =
            (Labels::default(), is_safer && limit >= self.occasion.run.time);
        if found.is_parallel && limit < LEAST_FOR_WORKERS && !(is_like_real && real.is_parallel()) {
            (recipe.labels.is_serial, labels.is_serial) = (true, true);
            let Some(serial) = self.subject.describe(&recipe, self.inputs, limit) else {
                return Proposal::None;
            };
            found = serial;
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
            _ => return Proposal::None,
        };
        let identity = identity(found.shape, found.is_compiled && !labels.has_no_jit);
        let planning =
            self.with_planning(plan.is_empty(), found.planning_time, Duration::ZERO, false);
        let relative_cost = found.cost % PENALTY / (real.top().total_cost() % PENALTY);
        Proposal::Plan(Proposed { plan, identity, planning, relative_cost, is_restrained })
    }

    fn time(&mut self, plan: Option<&[u8]>, limit: Duration) -> Option<Timed> {
        let recipe = self.recipe(plan);
        let (timing, _) = self.subject.time(&recipe, self.inputs, limit, &[]).ok()??;
        let name = recipe
            .plan
            .as_ref()
            .map_or("the usual plan".into(), |(plan, _)| plan.escape_ascii().to_string());
        let (verb, ms) = (
            if timing.is_cut_short { "stopped" } else { "ended" },
            timing.total().as_secs_f64() * 1e3,
        );
        log(DEBUG2, &format!("qjoin tried {name}, and {verb} after {ms:.1} ms"));
        Some(self.with_planning(
            recipe.plan.is_none(),
            timing.planning,
            timing.run,
            timing.is_cut_short,
        ))
    }
}
