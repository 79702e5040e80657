//! Gets qjoin's section into EXPLAIN's output.
//!
//! PostgreSQL 18 has a hook for it. Earlier versions call `ExecutorEnd` while a plan's output
//! group is still open, so qjoin notes which EXPLAIN is running and writes from there.

use crate::pg::executor::explain::Output;
use crate::pg::version::{self, PerPlanHook};
use crate::pg::{Statement, Wrap, guarded, with_pushed_in_hook};
use crate::planner::session::Planning;
use crate::settings;
use pgrx::pg_sys::{
    self, ExplainState, IntoClause, ParamListInfo, PlannedStmt, Query, QueryDesc, QueryEnvironment,
};
use std::cell::RefCell;
use std::ffi::{c_char, c_int};

static mut NEXT_PER_PLAN: Option<PerPlanHook> = None;
static mut NEXT_EXPLAIN: pg_sys::ExplainOneQuery_hook_type = None;
static mut NEXT_EXECUTOR_END: pg_sys::ExecutorEnd_hook_type = None;

/// An EXPLAIN of a query that is under way.
struct Explaining {
    query: *mut Query,
    state: *mut ExplainState,
    /// Its plan's report is written when it is printed, so that it is no part of the planning time,
    /// as it is none when the query is only run.
    undescribed: Option<(Statement, Planning)>,
}

thread_local! {
    static STACK: RefCell<Vec<Explaining>> = const { RefCell::new(Vec::new()) };
}

unsafe extern "C-unwind" {
    fn standard_ExecutorEnd(_: *mut QueryDesc);
}

/// # Safety
/// Called once, on the main thread.
pub(super) unsafe fn install() {
    // SAFETY: the caller's promise.
    unsafe {
        NEXT_EXPLAIN = (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(explain_one_query));
        if let Some(hook) = version::per_plan_hook() {
            NEXT_PER_PLAN = hook.replace(Some(per_plan));
        } else {
            NEXT_EXECUTOR_END = (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(executor_end));
        }
    }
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

fn write(plan: Statement, output: Output) {
    let own = |stack: &mut Vec<Explaining>| {
        stack.last_mut()?.undescribed.take_if(|(own, _)| *own == plan)
    };
    if let Some((_, mut planning)) = STACK.with_borrow_mut(own).filter(|_| settings::explain()) {
        planning.describe(plan);
    }
    crate::explain::write(plan, output);
}

unsafe extern "C-unwind" fn per_plan(
    plan: *mut PlannedStmt,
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
        // The plan that was printed may have taken the place of `plan`.
        guarded(|| write(Statement::wrap((*state).pstmt), Output::wrap(state)));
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
        let next = NEXT_EXPLAIN.unwrap_or(version::standard_explain);
        let explain = || next(query, options, into, state, text, params, environment);
        with_pushed_in_hook(&STACK, Explaining { query, state, undescribed: None }, explain);
    }
}

unsafe extern "C-unwind" fn executor_end(execution: *mut QueryDesc) {
    // SAFETY: a running EXPLAIN's state is live. Its `pstmt` is set once that plan has been printed.
    unsafe {
        if let Some(state) = STACK.with_borrow(|stack| Some(stack.last()?.state))
            && (*state).pstmt == (*execution).plannedstmt
        {
            guarded(|| write(Statement::wrap((*state).pstmt), Output::wrap(state)));
        }
        super::execute::note_executor_end(execution);
        NEXT_EXECUTOR_END.unwrap_or(standard_ExecutorEnd)(execution);
    }
}
