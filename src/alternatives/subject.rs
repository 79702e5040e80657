//! The statement under test: planned by some recipe, and run for its time.

use super::feedback::{self, Extent};
use super::neighbours::{self, Neighbour};
use crate::pg::executor::attempt::{self, Ended, Purpose};
use crate::pg::executor::execution::Inputs;
use crate::pg::executor::trial::{self, Outputs, Run};
use crate::pg::utils::guc::with_settings;
use crate::pg::{Failure, Query, Statement, buffer_usage, in_scratch_memory};
use crate::pins::cache::{Origin, Pin};
use crate::pins::labels::Labels;
use crate::planner::request::{Answer, Request};
use crate::planner::{Observation, Signature, Variation};
use std::cell::OnceCell;
use std::ffi::{CStr, CString};
use std::time::{Duration, Instant};

pub type Setting = (&'static CStr, &'static CStr);

/// How to plan. The default is the session's own way, for the run's values, without a remembered plan.
#[derive(Clone, Default)]
pub struct Recipe {
    /// They hold while it is planned, and not while it runs.
    pub settings: Vec<Setting>,
    pub variation: Variation,
    /// A plan to follow as if it were pinned.
    pub plan: Option<(Vec<u8>, Origin)>,
    pub labels: Labels,
    pub is_generic: bool,
}

impl Recipe {
    pub fn following(plan: &[u8], origin: Origin) -> Self {
        Self { plan: Some((plan.to_vec(), origin)), ..Self::default() }
    }

    pub fn with(mut self, settings: &[Setting]) -> Self {
        self.settings.extend(settings);
        self
    }
}

pub struct Subject {
    pub query: Query,
    pub text: CString,
    pub cursor_options: i32,
    pub purpose: Purpose,
    /// Whether pg_stat_statements counts each planning.
    pub is_counted: bool,
}

/// A plan, with what it takes to describe it.
pub struct Proposal {
    pub plan: Statement,
    pub answer: Answer,
    labels: Labels,
    is_followed: bool,
    planning_time: Duration,
}

/// A plan in the form that a pin takes.
pub struct Described {
    pub text: Vec<u8>,
    pub searches: Vec<Signature>,
    /// For a plan that was given, those that differ from it in one respect.
    pub neighbours: Vec<Neighbour>,
    /// The nested loops that read their whole inner side.
    pub loops: usize,
    pub shape: u64,
    pub cost: f64,
    pub is_parallel: bool,
    pub is_compiled: bool,
    pub planning_time: Duration,
}

/// One run, for one set of values.
#[derive(Clone, Copy)]
pub struct Timing {
    pub planning: Duration,
    pub run: Duration,
    pub is_cut_short: bool,
    /// It had to wait for pages that a second run will find in memory.
    pub was_cold: bool,
}

impl Timing {
    pub fn total(self) -> Duration {
        self.planning + self.run
    }
}

impl Subject {
    /// `None` if the recipe has a plan that does not fit.
    fn plan(&self, recipe: &Recipe, inputs: Inputs) -> Option<Proposal> {
        let pin = recipe.plan.as_ref().map(|(plan, origin)| Pin::parse(plan, *origin));
        let (pin, variation) = (pin.transpose().ok()?, recipe.variation.clone());
        let labels = pin.iter().map(|pin| pin.labels).fold(recipe.labels, Labels::or);
        let request = Request { pin, variation, labels, wants_graph: false };
        let (inputs, is_followed) = ((!recipe.is_generic).then_some(inputs), recipe.plan.is_some());
        let plan =
            || self.query.plan_again(&self.text, self.cursor_options, inputs, self.is_counted);
        let ((plan, planning_time), answer) =
            with_settings(&recipe.settings, || request.during(&self.text, plan));
        let fits = !is_followed || answer.misfit.is_none();
        fits.then_some(Proposal { plan, answer, labels, is_followed, planning_time })
    }

    /// A plan that may be run for real. `None` if planning fails, or takes longer than `limit`.
    pub fn propose(&self, recipe: &Recipe, inputs: Inputs, limit: Duration) -> Option<Proposal> {
        attempt::run(self.purpose, Some(limit), true, || self.plan(recipe, inputs)).ok()?
    }

    /// Plans without running, and keeps nothing but the description.
    pub fn describe(&self, recipe: &Recipe, inputs: Inputs, limit: Duration) -> Option<Described> {
        in_scratch_memory(|| {
            self.discarding(limit, || Some(self.plan(recipe, inputs)?.describe())).ok()?
        })
    }

    /// What the counts of a run of `plan` show, if `recipe` gives a plan of the same shape.
    pub fn observe(
        &self,
        recipe: &Recipe,
        inputs: Inputs,
        limit: Duration,
        plan: Statement,
        outputs: &Outputs,
    ) -> Vec<Observation> {
        in_scratch_memory(|| {
            let (twin, mut seen) =
                (self.discarding(limit, || self.plan(recipe, inputs)), Vec::new());
            if let Some(twin) = twin.ok().flatten().filter(|twin| twin.plan.shape() == plan.shape())
            {
                let extent = if inputs.rows == 0 { Extent::Whole } else { Extent::Beginning };
                feedback::observe(&twin.answer, plan, outputs, extent, &mut seen);
            }
            seen
        })
    }

    /// Plans and runs, and returns `seen` with what the run has shown. `Ok(None)` if the plan does not fit.
    pub fn time(
        &self,
        recipe: &Recipe,
        inputs: Inputs,
        limit: Duration,
        seen: &[Observation],
    ) -> Result<Option<(Timing, Vec<Observation>)>, Failure> {
        in_scratch_memory(|| {
            let (planned, run) = (OnceCell::new(), Run::default());
            let (fetched, started) = (buffer_usage().shared_blks_read, Instant::now());
            let result = self.discarding(limit, || {
                let proposal = planned.get_or_init(|| self.plan(recipe, inputs)).as_ref()?;
                Some(run.find_rows(proposal.plan, &self.text, inputs))
            });
            let (elapsed, mut seen) = (started.elapsed(), seen.to_vec());
            let finished = match result {
                Ok(None) => return Ok(None),
                Ok(finished) => finished,
                Err(Ended::Stopped) => None,
                Err(Ended::Failed(failure)) => return Err(failure),
            };
            let mut planning = elapsed;
            if let Some(Some(proposal)) = planned.get() {
                let extent = if finished.is_some() { Extent::Whole } else { Extent::Beginning };
                feedback::observe(
                    &proposal.answer,
                    proposal.plan,
                    run.outputs(),
                    extent,
                    &mut seen,
                );
                planning = proposal.planning_time;
            }
            let timing = Timing {
                planning,
                run: finished.unwrap_or(elapsed.saturating_sub(planning)),
                is_cut_short: finished.is_none(),
                was_cold: buffer_usage().shared_blks_read > fetched,
            };
            Ok(Some((timing, seen)))
        })
    }

    fn discarding<T>(&self, limit: Duration, work: impl FnOnce() -> T) -> Result<T, Ended> {
        attempt::run(self.purpose, Some(limit), false, || {
            if self.purpose == Purpose::Asked {
                trial::make_read_only();
            }
            work()
        })
    }
}

impl Proposal {
    fn describe(&self) -> Described {
        let &Self { plan, ref answer, labels, is_followed, planning_time } = self;
        let trees: Vec<_> =
            answer.layouts.iter().filter_map(|own| Some((own, own.tree(plan)?))).collect();
        let text = answer.text_of(plan);
        Described {
            neighbours: if is_followed { neighbours::of(plan, &trees, labels) } else { Vec::new() },
            text: if text.is_empty() { text } else { labels.added_to(&text) },
            searches: trees.iter().map(|(layout, _)| layout.signature()).collect(),
            loops: trees.iter().map(|(_, tree)| neighbours::count_loops(tree)).sum(),
            shape: plan.shape(),
            cost: plan.top().total_cost(),
            is_parallel: plan.is_parallel(),
            is_compiled: plan.is_compiled(),
            planning_time,
        }
    }
}
