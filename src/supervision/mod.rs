//! Follows a statement from its planning to its end: which plan it starts with, who watches it, and
//! what its run adds to the store.
//!
//! A plan that runs once gets a remembered plan's order while it is planned. A plan that may be cached
//! does not, and is replaced as the executor starts. So what is remembered reaches every session's
//! cached plans, and is forgotten by them, without an invalidation.
//!
//! A statement that fails gets stock's plan from then on. That must work for statements which qjoin may not
//! plan again, so their cached plans are dropped, and PostgreSQL plans them anew.

pub mod execution;

use crate::alternatives::source::{Obstacles, Source, Span, UsualPlan};
use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::carrier::Queries;
use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::query::unless_too_deep;
use crate::pg::utils::clock::Instant;
use crate::pins::cache::{Origin, Pin};
use crate::pins::labels::STOCK;
use crate::planner::finish::Chooser;
use crate::planner::orders::lookup::LOOKUP_COST;
use crate::planner::session::Planning;
use crate::statements::Entry;
use crate::statements::counters::Counter;
use crate::statements::record::{Record, Remembered};
use crate::{settings, statements};
use std::ffi::CStr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// It counts plans that get a source, and the runs that start with one. So a plan whose number it
/// still holds is about to run for the first time.
static EVENTS: AtomicU64 = AtomicU64::new(0);

/// Whether this session lets qjoin plan a statement a second time without being asked.
fn may_repeat() -> bool {
    settings::rescue() || settings::auto_tune()
}

/// A statement's record, if that has a plan for it. Most have none, and are spared the copy.
fn record_with_plan(entry: Entry) -> Option<Record> {
    let has_plan = entry.with_counters(|counters| counters.get(Counter::PlanHint) > 0)?;
    if has_plan { entry.record() } else { None }
}

/// The winner of an earlier rescue or trial, if this session's settings let it be used.
fn winner_in(record: &Record) -> Option<&Remembered> {
    if !may_repeat() || settings::DEBUG_RESCUE.get() != 0 {
        return None;
    }
    record.plan_in_use().filter(|winner| settings::auto_tune() || !winner.is_from_trials)
}

fn remembered(entry: Entry) -> Option<Remembered> {
    if !may_repeat() {
        return None;
    }
    winner_in(&record_with_plan(entry)?).cloned()
}

/// The plan that the store has for a statement which is about to be planned.
pub fn recall(query: Query, text: Option<&CStr>, runs_once: bool) -> Option<Pin> {
    if !query.may_join() || !statements::may_have_plan(query) {
        return None;
    }
    let record = record_with_plan(Entry::of(query, text))?;
    if record.error.is_some() {
        return Pin::parse(STOCK, Origin::AfterError).ok();
    }
    if !runs_once {
        return None;
    }
    Pin::parse(&winner_in(&record)?.plan, Origin::Remembered).ok()
}

/// What the planner was given, and when.
#[derive(Clone, Copy)]
pub struct PlannerCall<'a> {
    /// A copy from before planning.
    pub query: Query,
    pub text: Option<&'a CStr>,
    pub span: Option<Span>,
    pub options: i32,
    pub is_generic: bool,
    pub runs_once: bool,
    pub started: Instant,
    pub moment: Moment,
}

/// Leaves in a plan what it takes to follow its runs. A lookup of single rows is left alone, since that
/// would be a noticeable part of its time.
pub fn attach_source(plan: Statement, planning: &Planning, call: PlannerCall) {
    let planning_time = call.started.elapsed();
    let Some(chooser) = planning.chooser() else { return };
    let is_lookup = plan.top().total_cost() < LOOKUP_COST && planning.is_harmless_lookup();
    if is_lookup && settings::DEBUG_RESCUE.get() == 0 {
        return;
    }

    let entry = Entry::of(call.query, call.text);
    let needs_custom_plan = call.is_generic && planning.labels().is_custom;
    if may_repeat() {
        attach_checked_queries(plan, call.query);
    } else if needs_custom_plan {
        plan.attach_queries(Queries { whole: call.query, finding: call.query });
    }
    if chooser == Chooser::Search && entry.lacks_usual_plan() {
        plan.attach(&UsualPlan(planning.text_of(plan)));
    }
    entry.expiry().add_to(plan);
    plan.attach(&Source {
        entry,
        span: call.span,
        chooser,
        cursor_options: call.options,
        is_generic: call.is_generic,
        needs_custom_plan,
        runs_once: call.runs_once,
        finds_rows_first: call.query.finds_rows_before_it_writes(),
        number: EVENTS.fetch_add(1, Relaxed) + 1,
        planned_at: call.moment,
        planning_time,
    });
}

/// Asks whether the statement may be repeated, and keeps the answer with the very trees that it is about.
fn attach_checked_queries(plan: Statement, whole: Query) {
    let may_compute = |value: Expr| value.obstacle_to_repeating().is_none();
    let Some(finding) = unless_too_deep(|| whole.finding_rows(&may_compute)) else { return };
    let obstacle_of =
        |query: Query| query.obstacle_to_repeating().or_else(|| plan.obstacle_to_repeating());
    let of_whole = obstacle_of(whole);
    let of_finding = if finding == whole { of_whole.clone() } else { obstacle_of(finding) };
    plan.attach(&Obstacles { of_whole, of_finding });
    plan.attach_queries(Queries { whole, finding });
}
