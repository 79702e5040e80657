//! Before a planning, says whether the statement is left to PostgreSQL. After it, leaves in the plan what it
//! takes to follow its runs.

use crate::alternatives::source::{Obstacles, PlanText, Source, Span};
use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::carrier::Queries;
use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::query::unless_too_deep;
use crate::pg::utils::clock::Instant;
use crate::pins::cache;
use crate::planner::finish::Chooser;
use crate::planner::orders::lookup::LOOKUP_COST;
use crate::planner::session::Planning;
use crate::settings;
use crate::statements::{Entry, MOST_PLAN};
use crate::supervision::stock_share;
use crate::supervision::{first_runs, may_repeat};
use qjoin_core::record::comparison::{Draw, Side};
use std::ffi::CStr;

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
    pub draw: Option<Draw>,
    pub started: Instant,
    pub moment: Moment,
}

/// Who has chosen the plan's joins. `None` if its runs are not to be followed.
///
/// A lookup of single rows is left alone, since following it would be a noticeable part of its time. But two
/// sides can only be compared if both follow the same runs, whatever plans they have found.
fn chooser_to_follow(plan: Statement, planning: &Planning, call: &PlannerCall) -> Option<Chooser> {
    if call.draw.is_some() {
        return Some(planning.chooser().unwrap_or(Chooser::PostgreSQL));
    }
    let chooser = planning.chooser()?;
    let is_lookup = plan.top().total_cost() < LOOKUP_COST && planning.is_harmless_lookup();
    if is_lookup && settings::DEBUG_RESCUE.get() == 0 { None } else { Some(chooser) }
}

/// Leaves in a plan what it takes to follow its runs.
pub fn attach_source(plan: Statement, planning: &Planning, call: PlannerCall) {
    let planning_time = call.started.elapsed();
    let Some(chooser) = chooser_to_follow(plan, planning, &call) else { return };
    let entry = Entry::of(call.query, call.text);

    let is_stocks = call.draw.is_some_and(|draw| draw.side == Side::Stock);
    let needs_custom_plan = call.is_generic && planning.labels().is_custom;
    if may_repeat() && !is_stocks {
        attach_checked_queries(plan, call.query);
    } else if needs_custom_plan {
        plan.attach_queries(Queries { whole: call.query, finding: call.query });
    }
    if let Some(text) = text_for_record(plan, planning, chooser, entry) {
        plan.attach(&PlanText(if text.len() <= MOST_PLAN { text } else { Vec::new() }));
    }
    entry.expiry().add_to(plan);

    let is_drawn_again =
        call.draw.is_some() && !call.runs_once && stock_share::is_drawn_again(entry);
    plan.attach(&Source {
        entry,
        span: call.span,
        chooser,
        has_searched: planning.has_searched(),
        cursor_options: call.options,
        is_generic: call.is_generic,
        needs_custom_plan,
        runs_once: call.runs_once,
        finds_rows_first: call.query.finds_rows_before_it_writes(),
        draw: call.draw,
        is_drawn_again,
        number: if call.runs_once { 0 } else { first_runs::number_new_plan() },
        planned_at: call.moment,
        planning_time,
        // Stock PostgreSQL would not have spent the time since then.
        following_time: call.started.elapsed().saturating_sub(planning_time),
    });
}

/// The plan in the form that a pin takes, if the statement's record may want that.
fn text_for_record(
    plan: Statement,
    planning: &Planning,
    chooser: Chooser,
    entry: Entry,
) -> Option<Vec<u8>> {
    match chooser {
        Chooser::Pin(id) => Some(cache::plan_of(id).unwrap_or_default()),
        Chooser::Search if entry.record().is_none_or(|record| record.planned.wants_text()) => {
            Some(planning.text_of(plan))
        }
        _ => None,
    }
}

/// Asks whether the statement may be repeated, and keeps the answer with the very trees that it is about.
fn attach_checked_queries(plan: Statement, whole: Query) {
    let may_compute = |value: Expr| value.obstacle_to_repeating().is_none();
    let Some(finding) = unless_too_deep(|| whole.finding_rows(&may_compute)) else { return };
    let (of_query, bodies) = whole.inspect();
    let of_whole = of_query.or_else(|| plan.obstacle_to_repeating());
    let of_finding = if finding == whole {
        of_whole.clone()
    } else {
        finding.obstacle_to_repeating().or_else(|| plan.obstacle_to_repeating())
    };
    if !bodies.is_empty() {
        plan.attach(&bodies);
    }
    plan.attach(&Obstacles { of_whole, of_finding });
    plan.attach_queries(Queries { whole, finding });
}
