//! Follows a statement from its planning to its end: which plan it starts with, and who watches it.
//!
//! A plan that runs once gets a remembered plan's order while it is planned. A plan that may be cached
//! does not, and is replaced as the executor starts. So what is remembered reaches every session's
//! cached plans, and is forgotten by them, without an invalidation.

use crate::alternatives::running::Running;
use crate::alternatives::source::Source;
use crate::alternatives::subject::Recipe;
use crate::pg::executor::attempt::{self, Purpose};
use crate::pg::executor::watch::{Reading, Referee, Supervisor};
use crate::pg::nodes::Query;
use crate::pg::nodes::plan::Statement;
use crate::pins::cache::{Origin, Pin};
use crate::planner::LOOKUP_COST;
use crate::planner::finish::Chooser;
use crate::planner::session::Planning;
use crate::statements::record::Remembered;
use crate::statements::{self, Counter, Entry, Identity};
use crate::stats::{self, Event};
use crate::{rescue, settings};
use std::ffi::CStr;
use std::time::{Duration, Instant};

fn remembered(entry: Entry) -> Option<Remembered> {
    (settings::rescue() && settings::debug_rescue().is_none()).then_some(())?;
    entry.with_counters(|counters| counters.get(Counter::PlanHint)).filter(|&hint| hint > 0)?;
    entry.record()?.plan_in_use().cloned()
}

/// The remembered plan of a statement that is about to be planned.
pub fn recall(query: Query, text: Option<&CStr>) -> Option<Pin> {
    (query.may_join() && statements::may_have_plan(query)).then_some(())?;
    let known = remembered(Identity::of(query, text).for_current_role())?;
    Pin::parse(&known.plan, Origin::Remembered).ok()
}

/// What the planner was given, and how long it took.
pub struct Planned<'a> {
    /// A copy from before planning.
    pub query: Query,
    pub text: Option<&'a CStr>,
    pub cursor_options: i32,
    pub is_generic: bool,
    pub time: Duration,
}

/// Leaves in a plan what it takes to make others. A lookup of single rows is left alone, since that
/// would be a noticeable part of its time.
pub fn attach_source(plan: Statement, planning: &Planning, planned: Planned) {
    let Planned { query, text, cursor_options, is_generic, time } = planned;
    let Some(chooser) = planning.chooser() else { return };
    let is_lookup = plan.top().total_cost() < LOOKUP_COST && planning.joins_single_rows();
    if is_lookup && settings::debug_rescue().is_none() {
        return;
    }
    let may_be_unsafe = plan.has_users_functions() || query.is_volatile();
    plan.attach(&Source {
        identity: Identity::of(query, text),
        chooser,
        cursor_options,
        is_generic,
        needs_custom_plan: is_generic && planning.labels().is_custom,
        planning_time: time,
        unsafe_function: may_be_unsafe.then(|| query.unsafe_function()).flatten(),
    });
    plan.attach_query(query);
}

#[derive(Clone, Copy)]
pub struct Supervision {
    running: Running,
    /// What the plan took when it won, if it is a remembered one.
    remembered_time: Option<Duration>,
    /// The plan to run in place of the given one, in the current memory context.
    pub replacement: Option<Statement>,
}

impl Supervision {
    /// `is_run` is false for EXPLAIN without ANALYZE.
    pub fn new(running: Running, is_run: bool) -> Self {
        let (source, started) = (running.source, Instant::now());
        let replace = |recipe, purpose| {
            let plan = attempt::is_possible().then(|| running.propose(&recipe, purpose))??.plan;
            plan.attach(&source);
            plan.attach_query(running.query);
            Some(plan)
        };
        let is_free = matches!(source.chooser, Chooser::Search | Chooser::Memory);
        let mut known = is_free.then(|| remembered(running.entry)).flatten();
        let replacement = match &known {
            Some(own) if source.chooser == Chooser::Search => {
                let plan =
                    replace(running.following(&own.plan, Origin::Remembered), Purpose::Rival);
                if plan.is_none() && attempt::is_possible() {
                    running.entry.change(|record, _| record.remembered = None);
                }
                known.take_if(|_| plan.is_none());
                plan
            }
            _ if source.needs_custom_plan && running.has_unseen_values() => {
                replace(Recipe::default(), Purpose::Asked)
            }
            _ => None,
        };
        if is_run && known.is_some() {
            stats::record(Event::Remembered, started.elapsed());
        }
        Self { running, remembered_time: known.map(|known| known.time), replacement }
    }
}

impl Supervisor for Supervision {
    fn begin(&self, reading: Reading) -> Option<Box<dyn Referee>> {
        let Running { execution, query, source, .. } = self.running;
        let obstacle = rescue::obstacle(execution.plan(), query, source, reading);
        obstacle.is_none().then(|| rescue::referee(self.running, self.remembered_time))
    }

    fn end(&self) {}
}
