//! Follows a statement from its planning to its end: which plan it starts with, who watches it, and
//! what its run adds to the store.
//!
//! A plan that runs once gets a remembered plan's order while it is planned. A plan that may be cached
//! does not, and is replaced as the executor starts. So what is remembered reaches every session's
//! cached plans, and is forgotten by them, without an invalidation.

pub mod execution;

use crate::alternatives::running::Source;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pins::cache::{Origin, Pin};
use crate::planner::orders::lookup::LOOKUP_COST;
use crate::planner::session::Planning;
use crate::statements::Entry;
use crate::statements::counters::Counter;
use crate::statements::record::Remembered;
use crate::{settings, statements};
use std::ffi::CStr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// It counts plans that get a source, and the runs that start with one. So a plan whose number it
/// still holds is about to run for the first time.
static EVENTS: AtomicU64 = AtomicU64::new(0);

fn remembered(entry: Entry) -> Option<Remembered> {
    let (may_rescue, may_tune) = (settings::rescue(), settings::auto_tune());
    ((may_rescue || may_tune) && settings::DEBUG_RESCUE.get() == 0).then_some(())?;
    entry.with_counters(|counters| counters.get(Counter::PlanHint)).filter(|&hint| hint > 0)?;
    entry.record()?.plan_in_use().filter(|own| may_tune || !own.is_from_trials).cloned()
}

/// The remembered plan of a statement that is about to be planned.
pub fn recall(query: Query, text: Option<&CStr>) -> Option<Pin> {
    (query.may_join() && statements::may_have_plan(query)).then_some(())?;
    let known = remembered(Entry::of(query, text))?;
    Pin::parse(&known.plan, Origin::Remembered).ok()
}

/// What the planner was given, and how long it took.
pub struct PlannerCall<'a> {
    /// A copy from before planning.
    pub query: Query,
    pub text: Option<&'a CStr>,
    pub options: i32,
    pub is_generic: bool,
    pub runs_once: bool,
    pub time: Duration,
}

/// Leaves in a plan what it takes to make others. A lookup of single rows is left alone, since that
/// would be a noticeable part of its time.
pub fn attach_source(plan: Statement, planning: &Planning, planned: PlannerCall) {
    let PlannerCall { query, text, options: cursor_options, is_generic, runs_once, time } = planned;
    let Some(chooser) = planning.chooser() else { return };
    let is_lookup = plan.top().total_cost() < LOOKUP_COST && planning.joins_single_rows();
    if is_lookup && settings::DEBUG_RESCUE.get() == 0 {
        return;
    }
    let may_be_unsafe = !plan.users_functions().is_empty() || query.is_volatile();
    plan.attach(&Source {
        entry: Entry::of(query, text),
        chooser,
        cursor_options,
        is_generic,
        needs_custom_plan: is_generic && planning.labels().is_custom,
        planning_time: time,
        unsafe_function: may_be_unsafe.then(|| query.unsafe_function()).flatten(),
        runs_once,
        number: EVENTS.fetch_add(1, Relaxed) + 1,
    });
    plan.attach_query(query);
}
