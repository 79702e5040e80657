//! Rescues a statement whose plan runs away: other plans race it, and the first to end answers.
//!
//! `pg::executor::watch` pauses a run and changes plans. This module decides when, and to which.

mod evidence;
mod forced;
pub mod memory;
mod race;
pub mod replacement;
mod rivals;
mod subject;

use crate::pg::executor::execution::Execution;
use crate::pg::executor::watch::Referee;
use crate::pg::nodes::Query;
use crate::pg::nodes::carrier::PlanSource;
use crate::pg::nodes::plan::Statement;
use crate::planner::LOOKUP_COST;
use crate::planner::request::Request;
use crate::planner::session::Planning;
use crate::settings;
use pgrx::pg_sys::{CURSOR_OPT_FAST_PLAN, CURSOR_OPT_HOLD, CURSOR_OPT_SCROLL};
use replacement::Remembered;
use std::ffi::CStr;
use subject::Subject;

/// The planner scribbles on its query, so a statement that may be planned again needs a copy. Parsing
/// its text again would not do: names, `'now'` and a function's variables may mean something else then.
pub fn may_need_source(query: Query, text: Option<&CStr>, cursor_options: i32) -> bool {
    let is_cursor =
        cursor_options as u32 & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL | CURSOR_OPT_HOLD) != 0;
    settings::rescue()
        && !is_cursor
        && query.may_join()
        && query.finds_rows_before_it_writes()
        && text.and_then(Request::made_for).is_none()
}

/// Whether the plan can run away, be left halfway, and have its work done twice.
pub fn is_possible(planning: &Planning, query: Query, plan: Statement) -> bool {
    // Watching a lookup of single rows would be a noticeable part of its time.
    let is_lookup = || plan.top().total_cost() < LOOKUP_COST && planning.joins_single_rows();
    planning.has_chosen()
        && !plan.is_parallel()
        && (settings::debug_rescue().is_some() || !is_lookup())
        && !query.is_volatile()
}

pub fn referee(
    execution: Execution,
    source: PlanSource,
    remembered: Option<Remembered>,
) -> Box<dyn Referee> {
    let usual = remembered.map_or(execution.plan(), |remembered| remembered.usual);
    let subject = Subject::new(execution, source, usual);
    match settings::debug_rescue() {
        Some(seed) => Box::new(forced::Forced::new(subject, seed)),
        None => Box::new(race::Race::new(subject, remembered)),
    }
}
