//! Gets qjoin's section into EXPLAIN's output.
//!
//! PostgreSQL 18 has a hook for it. Earlier versions call `ExecutorEnd` while a plan's output
//! group is still open, so qjoin notes which EXPLAIN is running and writes from there.

use crate::pg::output::Output;
use crate::pg::plan::Statement;
use crate::pg::unwind::{guarded, on_error};
use crate::pg::version::{self, PerPlanHook};
use crate::pg::wrapper::Wrap;
use pgrx::pg_sys::{
    self, ExplainState, IntoClause, ParamListInfo, PlannedStmt, Query, QueryDesc, QueryEnvironment,
};
use std::ffi::{c_char, c_int};

static mut NEXT_PER_PLAN: Option<PerPlanHook> = None;
static mut NEXT_EXPLAIN: pg_sys::ExplainOneQuery_hook_type = None;
static mut NEXT_EXECUTOR_END: pg_sys::ExecutorEnd_hook_type = None;
static mut RUNNING: *mut ExplainState = std::ptr::null_mut();

unsafe extern "C-unwind" {
    fn standard_ExecutorEnd(_: *mut QueryDesc);
}

/// # Safety
/// Called once, on the main thread.
pub(super) unsafe fn install() {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(hook) = version::per_plan_hook() {
            NEXT_PER_PLAN = hook.replace(Some(per_plan));
        } else {
            NEXT_EXPLAIN = (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(explain_one_query));
            NEXT_EXECUTOR_END = (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(executor_end));
        }
    }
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
        guarded(|| crate::explain::write(Statement::wrap(plan), Output::wrap(state)));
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
    // SAFETY: the arguments go on unchanged, and `RUNNING` never outlives the state.
    unsafe {
        let outer = (&raw mut RUNNING).replace(state);
        let next = NEXT_EXPLAIN.unwrap_or(version::standard_explain);
        let explain = || next(query, options, into, state, text, params, environment);
        on_error(explain, || RUNNING = outer);
        RUNNING = outer;
    }
}

unsafe extern "C-unwind" fn executor_end(execution: *mut QueryDesc) {
    // SAFETY: `RUNNING` is null or live. Its `pstmt` is set once that plan has been printed.
    unsafe {
        let state = RUNNING;
        if !state.is_null() && (*state).pstmt == (*execution).plannedstmt {
            guarded(|| crate::explain::write(Statement::wrap((*state).pstmt), Output::wrap(state)));
        }
        super::execute::note_executor_end(execution);
        NEXT_EXECUTOR_END.unwrap_or(standard_ExecutorEnd)(execution);
    }
}
