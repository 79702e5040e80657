//! The statement under test: planned by some recipe, and run for its time.

use crate::alternatives::feedback::{Extent, observe};
use crate::alternatives::neighbours::{JoinedSearch, Neighbourhood, count_loops};
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::{Ended, Purpose};
use crate::pg::executor::execution::{Execution, Inputs};
use crate::pg::executor::trial::{Trial, make_read_only};
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::{Method, Statement};
use crate::pg::utils::clock::{Instant, processor_time};
use crate::pg::utils::guc;
use crate::pg::utils::guc::Setting;
use crate::pg::utils::host::buffer_usage;
use crate::pg::utils::scoped::in_scratch_memory;
use crate::pg::utils::unwind::Failure;
use crate::pins::cache;
use crate::pins::cache::{Origin, Pin};
use crate::pins::labels::Labels;
use crate::planner::orders::variation::{Observation, Variation};
use crate::planner::request::{Answer, Request};
use crate::rewrites::rechecks_rows;
use pgrx::pg_sys::{CURSOR_OPT_PARALLEL_OK, NodeTag};
use std::cell::OnceCell;
use std::ffi::CString;
use std::time::Duration;

/// How to plan. The default is the session's own way, for the run's values, without a remembered plan.
#[derive(Clone, Default)]
pub struct Recipe {
    /// They hold while it is planned, and not while it runs.
    pub settings: Vec<Setting>,
    pub variation: Variation,
    /// A plan to follow as if it were pinned.
    pub plan: Option<(Vec<u8>, Origin)>,
    /// In addition to those of the plan.
    pub labels: Labels,
    /// It is planned without the values of its parameters.
    pub is_generic: bool,
}

impl Recipe {
    pub fn following(plan: &[u8], origin: Origin) -> Self {
        Self { plan: Some((plan.to_vec(), origin)), ..Self::default() }
    }

    /// Adds settings, which beat those that it has.
    pub fn with(mut self, settings: &[Setting]) -> Self {
        self.settings.extend(settings);
        self
    }
}

/// A statement with one set of values, and all that it takes to plan and run it again.
pub struct Subject {
    /// The statement as it was written, by which its pins are found.
    pub written: Query,
    /// What is planned. Only a query that writes and locks nothing may be timed.
    pub query: Query,
    pub text: CString,
    pub cursor_options: i32,
    pub inputs: Inputs,
    pub purpose: Purpose,
    /// Whether pg_stat_statements counts each planning.
    pub is_counted: bool,
}

/// Why a recipe has given no plan.
#[derive(Clone, Copy, PartialEq)]
pub enum Unplanned {
    /// It needs more time.
    Stopped,
    /// Planning has raised an error, or the plan does not fit.
    Failed,
}

/// A plan, with what it takes to describe it.
pub struct Proposal {
    pub plan: Statement,
    pub answer: Answer,
    labels: Labels,
    planning_time: Duration,
}

/// What is kept of a plan once its memory is gone.
pub struct Described {
    /// An order for each search, with its methods. It is empty if the plan has no join.
    pub joins: Vec<u8>,
    pub labels: Labels,
    /// How many relations its searches have.
    pub relations: usize,
    /// The nested loops that read their whole inner side.
    pub loops: usize,
    /// As `Statement::cost` gives it.
    pub cost: f64,
    /// With any `disable_cost`, as the plan cache compares it.
    pub total_cost: f64,
    pub features: Features,
}

impl Described {
    /// The plan in the form that a pin takes. It is empty if the plan has no join.
    pub fn text(&self) -> Vec<u8> {
        if self.joins.is_empty() { Vec::new() } else { self.labels.added_to(&self.joins) }
    }
}

/// What tells a plan from others, and what it has that they could do without.
#[derive(Clone, Copy, Default)]
pub struct Features {
    pub shape: u64,
    pub is_parallel: bool,
    pub is_compiled: bool,
    pub has_sequential_scan: bool,
    /// A nested loop reads its whole inner side.
    pub has_plain_loop: bool,
}

impl Features {
    pub fn of(plan: Statement) -> Self {
        Self {
            shape: plan.shape(),
            is_parallel: plan.is_parallel(),
            is_compiled: plan.is_compiled(),
            has_sequential_scan: plan.nodes().any(|node| node.tag() == NodeTag::T_SeqScan),
            has_plain_loop: plan.nodes().any(|node| node.method() == Some(Method::Loop)),
        }
    }
}

/// One run, for one set of values.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub planning: Duration,
    pub run: Duration,
    /// It has met its limit, so the true times are longer.
    pub is_cut_short: bool,
    /// It had to wait for pages that a second run will find in memory.
    pub was_cold: bool,
    /// It spent most of its time waiting, as for the disk or for a processor, so its time says little.
    pub has_stalled: bool,
}

impl Timing {
    pub fn total(self) -> Duration {
        self.planning + self.run
    }
}

/// `Ok(None)` if the plan does not fit.
pub type Measured = Result<Option<Timing>, Failure>;

impl Subject {
    /// The plan that the recipe names, or else the statement's stored pins. `None` if the plan cannot be read.
    fn pins_for(&self, recipe: &Recipe) -> Option<Vec<Pin>> {
        if let Some((plan, origin)) = &recipe.plan {
            return Some(vec![Pin::parse(plan, *origin).ok()?]);
        }
        match cache::table_for(self.written) {
            Some(table) => Some(cache::find(table, self.written, Some(&self.text))),
            None => Some(Vec::new()),
        }
    }

    /// The SELECT that stands in for a write gets no workers, since the write would get none.
    fn planner_options(&self) -> i32 {
        let stands_in = self.query != self.written;
        if stands_in {
            self.cursor_options & !(CURSOR_OPT_PARALLEL_OK as i32)
        } else {
            self.cursor_options
        }
    }

    /// `None` if the recipe has a plan that does not fit.
    fn plan(&self, recipe: &Recipe) -> Option<Proposal> {
        guc::with_settings(&recipe.settings, || self.plan_under_settings(recipe))
    }

    fn plan_under_settings(&self, recipe: &Recipe) -> Option<Proposal> {
        let pins = self.pins_for(recipe)?;
        let labels = pins.iter().map(|pin| pin.labels).fold(recipe.labels, Labels::or);
        let request = Request {
            pins,
            labels,
            variation: recipe.variation.clone(),
            stands_in_for_rechecks: self.query != self.written && rechecks_rows(self.written),
            ..Request::default()
        };
        let inputs = if recipe.is_generic { None } else { Some(self.inputs) };
        let ((plan, planning_time), answer) = request.during(|request_option| {
            self.query.plan_again(
                &self.text,
                self.planner_options() | request_option,
                inputs,
                self.is_counted,
            )
        });
        if recipe.plan.is_some() && answer.misfit.is_some() {
            return None;
        }
        Some(Proposal { plan, answer, labels, planning_time })
    }

    /// A plan that may be run for real.
    pub fn propose(&self, recipe: &Recipe, limit: Duration) -> Result<Proposal, Unplanned> {
        let keeps_locks = true;
        match attempt::run(self.purpose, Some(limit), keeps_locks, || self.plan(recipe)) {
            Ok(Some(proposal)) => Ok(proposal),
            Err(Ended::Stopped) => Err(Unplanned::Stopped),
            Ok(None) | Err(Ended::Failed(_)) => Err(Unplanned::Failed),
        }
    }

    /// Plans without running, and keeps nothing but the description.
    pub fn describe(&self, recipe: &Recipe, limit: Duration) -> Option<Described> {
        self.inspect(recipe, limit, Proposal::describe)
    }

    /// The plans that differ in one join from the one that `recipe` gives.
    pub fn neighbourhood(&self, recipe: &Recipe, limit: Duration) -> Option<Neighbourhood> {
        self.inspect(recipe, limit, |proposal| {
            Neighbourhood::of(&proposal.searches(), proposal.labels)
        })
    }

    /// Plans in scratch memory, and returns what `read` makes of the plan. `None` if there is none within `limit`.
    fn inspect<T: Send>(
        &self,
        recipe: &Recipe,
        limit: Duration,
        read: fn(&Proposal) -> T,
    ) -> Option<T> {
        let plan_and_read = || self.plan(recipe).as_ref().map(read);
        // SAFETY: the planner works on a copy of the query.
        unsafe { in_scratch_memory(|| self.discarding(limit, plan_and_read).ok()?) }
    }

    /// What the counts of a run show, if `recipe` gives a plan of the same shape.
    pub fn observe(&self, recipe: &Recipe, limit: Duration, run: Execution) -> Vec<Observation> {
        let mut seen = Vec::new();
        let learn = || {
            let Some(mut twin) = self.plan(recipe) else { return };
            if twin.plan.shape() != run.plan().shape() {
                return;
            }
            // The twin is the plan of a SELECT that stands in for the statement.
            if self.query != self.written {
                for layout in &mut twin.answer.layouts {
                    layout.move_to(twin.plan, run.plan());
                }
            }
            let extent = if self.inputs.rows == 0 { Extent::Whole } else { Extent::Beginning };
            observe(&twin.answer, (run.plan(), &run.work()), extent, &mut seen);
        };
        // SAFETY: the planner works on a copy of the query, and the run is only read.
        unsafe { in_scratch_memory(|| drop(self.discarding(limit, learn))) };
        seen
    }

    /// Plans and runs, and adds to `seen` what the run has shown.
    pub fn time(&self, recipe: &Recipe, limit: Duration, seen: &mut Vec<Observation>) -> Measured {
        let time = || {
            // These two outlast an attempt that is stopped.
            let planned = OnceCell::new();
            let trial = Trial::default();
            let fetched_before = buffer_usage().shared_blks_read;
            let busy_before = processor_time();
            let started = Instant::now();
            let result = self.discarding(limit, || {
                let proposal = planned.get_or_init(|| self.plan(recipe)).as_ref()?;
                Some(trial.run(proposal.plan, &self.text, self.inputs))
            });
            let elapsed = started.elapsed();
            let (finished, extent) = match result {
                Ok(None) => return Ok(None),
                Ok(finished) => (finished, Extent::Whole),
                Err(Ended::Stopped) => (None, Extent::Beginning),
                Err(Ended::Failed(failure)) => return Err(failure),
            };
            let mut planning = elapsed;
            if let Some(Some(proposal)) = planned.get() {
                observe(&proposal.answer, (proposal.plan, trial.work()), extent, seen);
                planning = proposal.planning_time;
            }
            let run = finished.unwrap_or(elapsed.saturating_sub(planning));
            let was_cold = buffer_usage().shared_blks_read > fetched_before;
            // The leader of a parallel plan waits as a matter of course.
            let is_parallel = matches!(planned.get(), Some(Some(made)) if made.plan.is_parallel());
            let has_stalled =
                !is_parallel && processor_time().saturating_sub(busy_before) < elapsed / 2;
            Ok(Some(Timing {
                planning,
                run,
                is_cut_short: finished.is_none(),
                was_cold,
                has_stalled,
            }))
        };
        // SAFETY: the planner works on a copy of the query, and the trial on the new plan.
        unsafe { in_scratch_memory(time) }
    }

    /// Runs `work` in an attempt that is rolled back. One that may run a user's code is read-only.
    fn discarding<T>(&self, limit: Duration, work: impl FnOnce() -> T) -> Result<T, Ended> {
        let keeps_locks = false;
        attempt::run(self.purpose, Some(limit), keeps_locks, || {
            if self.purpose == Purpose::Asked {
                make_read_only();
            }
            work()
        })
    }
}

impl Proposal {
    /// The searches that have a place in the plan, the outermost last.
    fn searches(&self) -> Vec<JoinedSearch<'_>> {
        let mut searches = Vec::new();
        for layout in &self.answer.layouts {
            if let Some(tree) = layout.tree(self.plan) {
                searches.push(JoinedSearch { layout, tree });
            }
        }
        searches
    }

    fn describe(&self) -> Described {
        let searches = self.searches();
        Described {
            joins: self.answer.text_of(self.plan),
            labels: self.labels,
            relations: searches.iter().map(|search| search.layout.names.len()).sum(),
            loops: count_loops(&searches),
            cost: self.plan.cost(),
            total_cost: self.plan.top().total_cost(),
            features: Features::of(self.plan),
        }
    }
}
