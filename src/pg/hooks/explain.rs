//! Gets qjoin's section into EXPLAIN's output.
//!
//! PostgreSQL 18 has a hook for it. Earlier versions call `ExecutorEnd` while a plan's output
//! group is still open, so qjoin notes which EXPLAIN is running and writes from there.

use crate::pg::output::Output;
use crate::pg::plan::Statement;
use crate::pg::unwind::{guarded, on_error};
use crate::pg::version::{self, PerPlanHook};
use crate::pg::wrapper::make_node;
use pgrx::pg_sys::{
    self, CmdType, ExplainState, IntoClause, Node, NodeTag, ParamListInfo, PlannedStmt, Query,
    QueryDesc, QueryEnvironment,
};
use std::ffi::{c_char, c_int};

static mut NEXT_PER_PLAN: Option<PerPlanHook> = None;
static mut NEXT_EXPLAIN: pg_sys::ExplainOneQuery_hook_type = None;
static mut NEXT_EXECUTOR_END: pg_sys::ExecutorEnd_hook_type = None;
static mut RUNNING: *mut ExplainState = std::ptr::null_mut();

unsafe extern "C-unwind" {
    fn standard_ExecutorEnd(_: *mut QueryDesc);
    /// Its form before version 18, which never calls it.
    fn ExplainOneUtility(
        _: *mut Node,
        _: *mut IntoClause,
        _: *mut ExplainState,
        _: *const c_char,
        _: ParamListInfo,
        _: *mut QueryEnvironment,
    );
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
        guarded(|| crate::explain::write(Statement(plan), Output(state)));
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
        let explain = || match (*query).utilityStmt {
            utility if !utility.is_null() => {
                ExplainOneUtility(utility, into, state, text, params, environment)
            }
            _ => NEXT_EXPLAIN.unwrap_or(version::standard_explain)(
                query,
                options,
                into,
                state,
                text,
                params,
                environment,
            ),
        };
        on_error(explain, || RUNNING = outer);
        RUNNING = outer;
    }
}

unsafe extern "C-unwind" fn executor_end(execution: *mut QueryDesc) {
    // SAFETY: `RUNNING` is null or live. Its `pstmt` is set once that plan has been printed.
    unsafe {
        let state = RUNNING;
        if !state.is_null() && (*state).pstmt == (*execution).plannedstmt {
            guarded(|| crate::explain::write(Statement((*state).pstmt), Output(state)));
        }
        NEXT_EXECUTOR_END.unwrap_or(standard_ExecutorEnd)(execution);
    }
}

/// EXPLAIN EXECUTE bypasses `ExplainOneQuery_hook`, as utility statements do. This returns a copy
/// that passes for a SELECT, so that `explain_one_query` sees it and does what PostgreSQL would.
///
/// # Safety
/// `statement` is a live utility statement.
pub(super) unsafe fn route_execute(statement: *mut PlannedStmt) -> Option<*mut PlannedStmt> {
    let own: pg_sys::ExplainOneQuery_hook_type = Some(explain_one_query);
    // SAFETY: each cast follows a tag, and only the flat copies are changed.
    unsafe {
        let explain = (*statement).utilityStmt.cast::<pg_sys::ExplainStmt>();
        // Another extension's hook would not know the disguise.
        let is_outermost =
            pg_sys::ExplainOneQuery_hook.map(|hook| hook as usize) == own.map(|hook| hook as usize);
        if (*explain).type_ != NodeTag::T_ExplainStmt
            || !is_outermost
            || !executes((*explain).query)
        {
            return None;
        }
        Some(guarded(|| {
            let query = flat_copy((*explain).query.cast::<Query>());
            (*query).commandType = CmdType::CMD_SELECT;
            (*query).jointree = make_node(NodeTag::T_FromExpr);
            let (explain, statement) = (flat_copy(explain), flat_copy(statement));
            (*explain).query = query.cast();
            (*statement).utilityStmt = explain.cast();
            statement
        }))
    }
}

/// Whether the node is EXECUTE, alone or under CREATE TABLE AS.
unsafe fn executes(node: *mut Node) -> bool {
    // SAFETY: the node is null or live, and each cast follows its tag.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            Some(NodeTag::T_Query) => executes((*node.cast::<Query>()).utilityStmt),
            Some(NodeTag::T_CreateTableAsStmt) => {
                executes((*node.cast::<pg_sys::CreateTableAsStmt>()).query)
            }
            tag => tag == Some(NodeTag::T_ExecuteStmt),
        }
    }
}

unsafe fn flat_copy<T: Copy>(node: *mut T) -> *mut T {
    // SAFETY: the node is live, and the new memory has its size.
    unsafe {
        let copy = pg_sys::palloc(size_of::<T>()).cast::<T>();
        copy.write(*node);
        copy
    }
}
