//! The hook on utility statements, for EXPLAIN EXECUTE, SET, COMMIT and REFRESH.

use crate::pg::catalog::pin_table::PinTable;
use crate::pg::executor::attempt;
use crate::pg::nodes::parse::{Expr, RefreshStmt, View};
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::hooks::{hooks, unguarded};
use crate::pg::utils::unwind::{guarded, raise};
use crate::settings;
use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::TransactionStmtKind::{TRANS_STMT_COMMIT, TRANS_STMT_PREPARE};
use pgrx::pg_sys::{
    self, DestReceiver, ParamListInfo, PlannedStmt, ProcessUtilityContext, QueryCompletion,
    QueryEnvironment,
};
use std::ffi::c_char;

hooks! { ProcessUtility_hook = process_utility, then NEXT: ProcessUtility_hook_type; }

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
    // SAFETY: PostgreSQL passes a live utility statement, and the arguments go on unchanged.
    unsafe {
        let utility = Expr::wrap((*statement).utilityStmt);
        let sets_for_session = matches!(utility.view(), View::SetStmt(set) if !set.is_local());
        let kind =
            if let View::TransactionStmt(own) = utility.view() { Some(own.kind()) } else { None };
        let ends_transaction = matches!(kind, Some(TRANS_STMT_COMMIT | TRANS_STMT_PREPARE))
            && pg_sys::IsTransactionState();
        if let View::RefreshStmt(refresh) = utility.view() {
            guarded(|| protect_pins(refresh));
        }
        let switches = || (settings::enabled(), settings::rescue());
        let switched = switches();
        super::execute::with_receiver(utility, destination, |destination| {
            unguarded!(NEXT or standard_ProcessUtility(
                statement, text, is_read_only, context, params, environment, destination, completion
            ))
        });
        if ends_transaction {
            attempt::forbid_until_transaction_ends();
        }
        // Whoever flips a switch expects prepared statements to follow. SET LOCAL and functions'
        // SET clauses are left out, because they would empty the plan cache on every call.
        if sets_for_session && switches() != switched {
            unguarded!(ResetPlanCache());
        }
    }
}

/// An ordinary refresh of the pins' store keeps its rows, but one WITH NO DATA would drop them all.
fn protect_pins(refresh: RefreshStmt) {
    let (name, no_lock) = (refresh.relation().as_ptr().cast(), pg_sys::NoLock as i32);
    let (flags, no_argument) = (pg_sys::RVROption::RVR_MISSING_OK, std::ptr::null_mut());
    // SAFETY: the statement names a relation, and no callback is given.
    let named =
        || unsafe { pg_sys::RangeVarGetRelidExtended(name, no_lock, flags, None, no_argument) };
    if refresh.skips_data() && PinTable::find().is_some_and(|store| store.oid() == named()) {
        let message =
            b"cannot refresh qjoin.pin_store WITH NO DATA, because that would remove all pins";
        raise(ERRCODE_FEATURE_NOT_SUPPORTED, message, Some("qjoin.unpin removes a pin."));
    }
}
