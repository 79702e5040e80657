//! The hook on utility statements, for EXPLAIN EXECUTE and for SET.

use crate::pg::version;
use crate::settings;
use pgrx::pg_sys::{
    self, DestReceiver, NodeTag, ParamListInfo, PlannedStmt, ProcessUtilityContext,
    QueryCompletion, QueryEnvironment,
};
use std::ffi::c_char;

static mut NEXT: pg_sys::ProcessUtility_hook_type = None;

unsafe extern "C-unwind" {
    fn standard_ProcessUtility(
        _: *mut PlannedStmt,
        _: *const c_char,
        _: bool,
        _: ProcessUtilityContext::Type,
        _: ParamListInfo,
        _: *mut QueryEnvironment,
        _: *mut DestReceiver,
        _: *mut QueryCompletion,
    );
    fn ResetPlanCache();
}

/// # Safety
/// Called once, on the main thread.
pub(super) unsafe fn install() {
    // SAFETY: the caller's promise.
    unsafe { NEXT = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process_utility)) }
}

unsafe extern "C-unwind" fn process_utility(
    statement: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: ProcessUtilityContext::Type,
    params: ParamListInfo,
    environment: *mut QueryEnvironment,
    destination: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    // SAFETY: PostgreSQL passes a live utility statement, and the cast follows its tag.
    unsafe {
        let utility = (*statement).utilityStmt;
        let sets_for_session = (*utility).type_ == NodeTag::T_VariableSetStmt
            && !(*utility.cast::<pg_sys::VariableSetStmt>()).is_local;
        let switches = || (settings::enabled(), settings::rescue());
        let before = switches();
        let next = NEXT.unwrap_or(standard_ProcessUtility);
        let run = |destination| {
            next(
                statement,
                text,
                is_read_only,
                context,
                params,
                environment,
                destination,
                completion,
            )
        };
        if version::per_plan_hook().is_some() {
            run(destination);
        } else {
            super::execute::with_receiver(utility, destination, run);
        }
        // Whoever flips a switch expects prepared statements to follow. SET LOCAL and functions'
        // SET clauses are left out, because they would empty the plan cache on every call.
        if sets_for_session && switches() != before {
            ResetPlanCache();
        }
    }
}
