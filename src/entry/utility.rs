//! The hook on utility statements, for EXPLAIN EXECUTE, SET, COMMIT and REFRESH.

use crate::pg::catalog::pin_table::PinTable;
use crate::pg::executor::attempt;
use crate::pg::{guarded, raise, version};
use crate::settings;
use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::TransactionStmtKind::{TRANS_STMT_COMMIT, TRANS_STMT_PREPARE};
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
        let ends_transaction = (*utility).type_ == NodeTag::T_TransactionStmt
            && matches!(
                (*utility.cast::<pg_sys::TransactionStmt>()).kind,
                TRANS_STMT_COMMIT | TRANS_STMT_PREPARE
            )
            && pg_sys::IsTransactionState();
        if (*utility).type_ == NodeTag::T_RefreshMatViewStmt {
            guarded(|| protect_pins(&*utility.cast()));
        }
        let switches = || (settings::enabled(), settings::rescue());
        let switched = switches();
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
        if ends_transaction {
            attempt::forbid_until_transaction_ends();
        }
        // Whoever flips a switch expects prepared statements to follow. SET LOCAL and functions'
        // SET clauses are left out, because they would empty the plan cache on every call.
        if sets_for_session && switches() != switched {
            ResetPlanCache();
        }
    }
}

/// An ordinary refresh of the pins' store keeps its rows, but one WITH NO DATA would drop them all.
fn protect_pins(refresh: &pg_sys::RefreshMatViewStmt) {
    let (no_lock, flags) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the statement names a relation, and no callback is given.
    let named = || unsafe {
        pg_sys::RangeVarGetRelidExtended(
            refresh.relation,
            no_lock,
            flags,
            None,
            std::ptr::null_mut(),
        )
    };
    if refresh.skipData && PinTable::find().is_some_and(|store| store.oid() == named()) {
        let message =
            b"cannot refresh qjoin.pin_store WITH NO DATA, because that would remove all pins";
        raise(ERRCODE_FEATURE_NOT_SUPPORTED, message, Some("qjoin.unpin removes a pin."));
    }
}
