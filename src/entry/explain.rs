//! Gets qjoin's section into EXPLAIN's output.
//!
//! PostgreSQL 18 has a hook for it. Earlier versions call `ExecutorEnd` while a plan's output
//! group is still open, so qjoin notes which EXPLAIN is running and writes from there.

use crate::pg::executor::execution::Execution;
use crate::pg::executor::explain::Output;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::scoped::with_pushed_in_hook;
use crate::pg::utils::unwind::guarded;
use crate::pg::version;
use crate::planner::session::Planning;
use crate::settings;
use pgrx::pg_sys::{self, ExplainState, IntoClause, ParamListInfo, Query, QueryEnvironment};
use std::cell::RefCell;
use std::ffi::{c_char, c_int};

static mut NEXT_EXPLAIN: pg_sys::ExplainOneQuery_hook_type = None;
#[cfg(feature = "pg18")]
static mut NEXT_PER_PLAN: pg_sys::explain_per_plan_hook_type = None;

/// Called once, when the library is loaded.
pub(super) fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT_EXPLAIN = pg_sys::ExplainOneQuery_hook;
        pg_sys::ExplainOneQuery_hook = Some(explain_one_query);
    }
    #[cfg(feature = "pg18")]
    // SAFETY: as above.
    unsafe {
        NEXT_PER_PLAN = pg_sys::explain_per_plan_hook;
        pg_sys::explain_per_plan_hook = Some(per_plan);
    }
}

/// An EXPLAIN of a query that is under way.
struct Explaining {
    query: *mut Query,
    output: Output,
    undescribed: Option<Undescribed>,
}

/// A plan whose report is still to be written. That happens when the plan is printed, so that it is no part
/// of the planning time, as it is none when the query is only run.
struct Undescribed {
    plan: Statement,
    planning: Planning,
}

thread_local! {
    static STACK: RefCell<Vec<Explaining>> = const { RefCell::new(Vec::new()) };
}

/// Whether this is the query of the innermost EXPLAIN, and not one that is planned on the side.
pub(super) fn is_explaining(query: *mut Query) -> bool {
    STACK.with_borrow(|stack| stack.last().is_some_and(|running| running.query == query))
}

/// Keeps a planning until the innermost EXPLAIN prints its plan.
pub(super) fn describe_later(plan: Statement, planning: Planning) {
    STACK.with_borrow_mut(|stack| {
        if let Some(running) = stack.last_mut() {
            running.undescribed = Some(Undescribed { plan, planning });
        }
    });
}

/// Takes back the planning that `describe_later` has kept, if it is that of `plan`. A rescue or another
/// extension may have put a different plan in the place of the one that was planned.
fn take_planning_of(plan: Statement) -> Option<Planning> {
    STACK.with_borrow_mut(|stack| {
        let running = stack.last_mut()?;
        let kept = running.undescribed.take_if(|kept| kept.plan == plan)?;
        Some(kept.planning)
    })
}

/// Adds qjoin's section for the plan that `output` has just printed.
fn write(output: Output) {
    let Some(plan) = output.printed() else {
        return;
    };
    if let Some(mut planning) = take_planning_of(plan)
        && settings::EXPLAIN.get()
    {
        planning.describe(plan);
    }
    crate::explain::write(plan, output);
}

/// The `explain_per_plan_hook`, which is called after each plan has been printed.
#[cfg(feature = "pg18")]
unsafe extern "C-unwind" fn per_plan(
    plan: *mut pg_sys::PlannedStmt,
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

/// The `ExplainOneQuery_hook`. It only notes which query is being explained, and where the output goes.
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
        let running = Explaining { query, output: Output::wrap(state), undescribed: None };
        with_pushed_in_hook(&STACK, running, || match NEXT_EXPLAIN {
            Some(next) => next(query, options, into, state, text, params, environment),
            None => version::explain(query, options, into, state, text, params, environment),
        });
    }
}

/// Writes the section if the execution that ends is one that an EXPLAIN has just printed. This stands in for
/// the hook that PostgreSQL 18 has.
///
/// # Safety
/// As for `guarded`.
pub(super) unsafe fn note_executor_end(execution: Execution) {
    let output = STACK.with_borrow(|stack| stack.last().map(|running| running.output));
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(output) = output
            && output.printed() == Some(execution.plan())
        {
            guarded(|| write(output));
        }
        super::execute::note_executor_end(execution);
    }
}

/// Whether the innermost EXPLAIN runs its statement. It does so with a snapshot from before the planning.
pub(super) fn runs_statement() -> bool {
    STACK.with_borrow(|stack| stack.last().is_some_and(|running| running.output.has_run()))
}
