//! Plans and runs what a schedule asks for, on the values of one real run.

use crate::alternatives::kinds;
use crate::alternatives::kinds::{KINDS, Kind};
use crate::alternatives::running::{Running, identity};
use crate::alternatives::subject::{Described, Recipe, Subject, Timing};
use crate::auto_tune::Occasion;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::Variation;
use crate::statements::MOST_PLAN;
use pgrx::pg_sys::DEBUG2;
use qjoin_core::PENALTY;
use qjoin_core::record::STOCK;
use qjoin_core::schedule::trials::{Contender, Proposal, Proposed, Timed, Trials};
use std::cell::OnceCell;
use std::time::Duration;

/// A trial cannot be stopped while its workers start or its expressions are compiled. So under a shorter
/// limit than these, an entrant does without them.
const LEAST_FOR_WORKERS: Duration = Duration::from_millis(30);
const LEAST_FOR_JIT: Duration = Duration::from_secs(1);
/// The usual plan cannot do without them. It would not end within a shorter limit than these, so it is not run.
const TIME_TO_START_WORKERS: Duration = Duration::from_millis(5);
const TIME_TO_COMPILE: Duration = Duration::from_millis(20);

pub struct Bench<'a> {
    running: &'a Running,
    occasion: &'a Occasion,
    subject: Subject,
    started: Instant,
    /// The plan in use.
    current: OnceCell<Option<Described>>,
    /// The same when it is followed as a pin, which gives its neighbours.
    followed: OnceCell<Option<Described>>,
}

impl<'a> Bench<'a> {
    pub fn new(running: &'a Running, occasion: &'a Occasion, mut subject: Subject) -> Self {
        subject.inputs.rows = occasion.rows;
        Self {
            running,
            occasion,
            subject,
            started: Instant::now(),
            current: OnceCell::new(),
            followed: OnceCell::new(),
        }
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

    fn recipe_of_kind(&self, kind: &Kind, limit: Duration) -> Recipe {
        if !kind.is_observed() {
            return kind.recipe(&[]);
        }
        let in_use = self.recipe(Contender::InUse);
        kind.recipe(&self.subject.observe(&in_use, limit, self.running.execution))
    }

    /// The plan for the observed rows comes first, then the same plan without JIT or workers, then the other
    /// kinds, the plan's neighbours, and other orders. `Err` is the answer if there is no such entrant.
    fn entrant(&self, number: usize, limit: Duration) -> Result<Recipe, Proposal> {
        let real = self.running.execution.plan();
        let in_use = self.recipe(Contender::InUse);
        let no_jit = Labels { has_no_jit: true, ..Labels::default() };
        let kind_number = match number {
            0 => 0,
            1 if real.is_compiled() => return Ok(Recipe { labels: no_jit, ..in_use }),
            2 if real.is_parallel() => {
                return Ok(Recipe { labels: Labels { is_serial: true, ..no_jit }, ..in_use });
            }
            1 | 2 => return Err(Proposal::None),
            _ => number - 2,
        };
        if let Some(kind) = KINDS.get(kind_number) {
            return Ok(self.recipe_of_kind(kind, limit));
        }

        let current = self.current.get_or_init(|| self.subject.describe(&in_use, limit));
        let current = current.as_ref().ok_or(Proposal::End)?;
        let follow = |plan: &[u8]| Recipe::following(plan, Origin::Trial);
        let followed =
            self.followed.get_or_init(|| self.subject.describe(&follow(&current.text), limit));
        let neighbours = followed.as_ref().map_or(&[][..], |followed| &followed.neighbours);
        let neighbour_number = kind_number - KINDS.len();
        if let Some(neighbour) = neighbours.get(neighbour_number) {
            return Ok(follow(&neighbour.plan));
        }
        let all_kinds = kinds::all(&current.searches);
        let other_order = all_kinds.get(kind_number - neighbours.len()).ok_or(Proposal::End)?;
        Ok(self.recipe_of_kind(other_order, limit))
    }

    /// Plans an entrant, and gives it the labels under which it can be tried within `limit`.
    fn describe_entrant(&self, mut recipe: Recipe, limit: Duration) -> Option<Proposed> {
        let is_stocks = matches!(recipe.variation, Variation::Stock);
        let mut found = self.subject.describe(&recipe, limit)?;
        let mut labels = Labels::default();
        if found.is_parallel && limit < LEAST_FOR_WORKERS {
            labels.is_serial = true;
            recipe.labels.is_serial = true;
            found = self.subject.describe(&recipe, limit)?;
        }
        labels.has_no_jit = found.is_compiled && limit < LEAST_FOR_JIT;
        // Its trials know the values, so a prepared statement's runs must too.
        labels.is_custom = !recipe.is_generic && self.running.execution.has_parameters();

        let joins = if is_stocks { STOCK } else { &found.text };
        if !(1..=MOST_PLAN).contains(&joins.len()) {
            return None;
        }
        Some(Proposed {
            plan: labels.added_to(joins),
            identity: identity(found.shape, found.is_compiled && !labels.has_no_jit),
            relative_cost: found.cost % PENALTY / self.running.execution.plan().cost(),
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

    fn propose(&mut self, entrant: usize, limit: Duration) -> Proposal {
        match self.entrant(entrant, limit) {
            Ok(recipe) => {
                self.describe_entrant(recipe, limit).map_or(Proposal::None, Proposal::Plan)
            }
            Err(answer) => answer,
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
        let timing = self.subject.time(&recipe, limit, &mut Vec::new()).ok()??;

        let name = recipe.plan.as_ref().map_or(&b"the usual plan"[..], |(plan, _)| plan);
        let verb = if timing.is_cut_short { "stopped" } else { "ended" };
        let ms = timing.total().as_secs_f64() * 1e3;
        log(DEBUG2, &format!("qjoin tried {}, and {verb} after {ms:.1} ms", name.escape_ascii()));
        Some(self.as_real_run(is_usual, timing))
    }
}
