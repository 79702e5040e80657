//! Gets qjoin's section into EXPLAIN's output.
//!
//! PostgreSQL 18 has a hook for it. Earlier versions call `ExecutorEnd` while a plan's output
//! group is still open, so qjoin notes which EXPLAIN is running and writes from there.

use crate::pg::executor::execution::Execution;
use crate::pg::executor::explain::Output;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::hooks::hooks;
use crate::pg::utils::scoped::with_pushed_in_hook;
use crate::pg::utils::unwind::guarded;
use crate::pg::version;
use crate::planner::session::Planning;
use crate::settings;
use pgrx::pg_sys::{ExplainState, IntoClause, ParamListInfo, Query, QueryEnvironment};
use std::cell::RefCell;
use std::ffi::{c_char, c_int};

hooks! {
    ExplainOneQuery_hook = explain_one_query, then NEXT_EXPLAIN: ExplainOneQuery_hook_type;
    #[cfg(feature = "pg18")]
    explain_per_plan_hook = per_plan, then NEXT_PER_PLAN: explain_per_plan_hook_type;
}

/// An EXPLAIN of a query that is under way.
struct Explaining {
    query: *mut Query,
    output: Output,
    /// Its plan's report is written when it is printed, so that it is no part of the planning time,
    /// as it is none when the query is only run.
    undescribed: Option<(Statement, Planning)>,
}

thread_local! {
    static STACK: RefCell<Vec<Explaining>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn is_explaining(query: *mut Query) -> bool {
    STACK.with_borrow(|stack| stack.last().is_some_and(|running| running.query == query))
}

pub(super) fn describe_later(plan: Statement, planning: Planning) {
    STACK.with_borrow_mut(|stack| {
        if let Some(running) = stack.last_mut() {
            running.undescribed = Some((plan, planning));
        }
    });
}

/// The plan that was printed may have taken the place of the one that was planned.
fn write(output: Output) {
    let Some(plan) = output.printed() else { return };
    let own = |stack: &mut Vec<Explaining>| {
        stack.last_mut()?.undescribed.take_if(|(own, _)| *own == plan)
    };
    if let Some((_, mut planning)) = STACK.with_borrow_mut(own).filter(|_| settings::EXPLAIN.get())
    {
        planning.describe(plan);
    }
    crate::explain::write(plan, output);
}

#[cfg(feature = "pg18")]
unsafe extern "C-unwind" fn per_plan(
    plan: *mut pgrx::pg_sys::PlannedStmt,
    into: *mut IntoClause,
    state: *mut ExplainState,
    text: *const c_char,
    params: ParamListInfo,
    environment: *mut QueryEnvironment,
) {
    // SAFETY: PostgreSQL passes live nodes, and they go on unchanged.
    unsafe {
        if let Some(next) = NEXT_PER_PLAN {
            next(plan, into, state, text, params, environment);
        }
        guarded(|| write(Output::wrap(state)));
    }
}

unsafe extern "C-unwind" fn explain_one_query(
    query: *mut Query,
    options: c_int,
    into: *mut IntoClause,
    state: *mut ExplainState,
    text: *const c_char,
    params: ParamListInfo,
    environment: *mut QueryEnvironment,
) {
    // SAFETY: the arguments go on unchanged, and the stack's entry never outlives the state.
    unsafe {
        let output = Output::wrap(state);
        let explain = || match NEXT_EXPLAIN {
            Some(next) => next(query, options, into, state, text, params, environment),
            None => version::explain(query, options, into, state, text, params, environment),
        };
        with_pushed_in_hook(&STACK, Explaining { query, output, undescribed: None }, explain);
    }
}

/// # Safety
/// As for `guarded`.
pub(super) unsafe fn note_executor_end(execution: Execution) {
    let output = STACK.with_borrow(|stack| Some(stack.last()?.output));
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(output) = output.filter(|own| own.printed() == Some(execution.plan())) {
            guarded(|| write(output));
        }
        super::execute::note_executor_end(execution);
    }
}
