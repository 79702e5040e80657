//! The hook on utility statements. It notes which are running, and acts on EXPLAIN EXECUTE, SET, COMMIT
//! and REFRESH.

use crate::alternatives::source::Span;
use crate::pg::catalog::pin_table::PinTable;
use crate::pg::executor::attempt;
use crate::pg::nodes::parse::{Expr, Query, RefreshStmt, View};
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::current_role;
use crate::pg::utils::scoped::with_pushed_in_hook;
use crate::pg::utils::unwind::{guarded, raise};
use crate::settings;
use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::TransactionStmtKind::{TRANS_STMT_COMMIT, TRANS_STMT_PREPARE};
use pgrx::pg_sys::{
    self, DestReceiver, NodeTag, Oid, ParamListInfo, PlannedStmt, ProcessUtilityContext,
    QueryCompletion, QueryEnvironment,
};
use std::cell::RefCell;
use std::ffi::c_char;

static mut NEXT: pg_sys::ProcessUtility_hook_type = None;

/// Called once, when the library is loaded.
pub(super) fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT = pg_sys::ProcessUtility_hook;
        pg_sys::ProcessUtility_hook = Some(process_utility);
    }
}

/// A utility statement that is under way.
struct Utility {
    /// The whole message that it has come in.
    text: *const c_char,
    /// Its own part of that message.
    span: Option<Span>,
    /// The role that was current when it began.
    role: Oid,
    is_explain: bool,
}

thread_local! {
    static RUNNING: RefCell<Vec<Utility>> = const { RefCell::new(Vec::new()) };
}

/// Whether what runs now is part of the time that an EXPLAIN ANALYZE shows.
pub(super) fn is_inside_explain() -> bool {
    RUNNING.with_borrow(|running| running.iter().any(|utility| utility.is_explain))
}

/// The part of `text` that may be stored and shown as that of a query which is about to be planned.
///
/// The query inside a utility statement is planned with the whole message, and with no place of its own in it.
/// So it gets the utility statement's place. It gets none if it runs as another role, as that of a materialized
/// view runs as its owner, since that role would then be shown the text.
pub(super) fn span_of(query: Query, text: *const c_char) -> Option<Span> {
    RUNNING.with_borrow(|running| {
        if let Some(utility) = running.last()
            && utility.text == text
        {
            return if utility.role == current_role() { utility.span } else { None };
        }
        Span::new(query.text_start(), query.text_length())
    })
}

/// The `ProcessUtility_hook`.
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
    // SAFETY: PostgreSQL passes a live utility statement, and the arguments go on unchanged. Nothing here
    // owns anything, and the statement is not read after it has run.
    unsafe {
        if attempt::is_unasked() {
            guarded(|| attempt::guard::check_statement(None));
        }
        let utility = Expr::wrap((*statement).utilityStmt);
        if let View::RefreshStmt(refresh) = utility.view() {
            guarded(|| protect_pins(refresh));
        }
        let sets_for_session = is_set_for_session(utility);
        let ends_transaction = is_commit(utility) && pg_sys::IsTransactionState();
        let switches_before = Switches::now();

        let running = Utility {
            text,
            span: Span::new((*statement).stmt_location, (*statement).stmt_len),
            role: current_role(),
            is_explain: utility.tag() == NodeTag::T_ExplainStmt,
        };
        let run = |destination| {
            unguarded!(NEXT or standard_ProcessUtility(
                statement, text, is_read_only, context, params, environment, destination, completion
            ))
        };
        with_pushed_in_hook(&RUNNING, running, || {
            super::execute::with_receiver(utility, destination, run)
        });

        // The commit itself comes after this hook, and its deferred triggers may still run queries.
        if ends_transaction {
            attempt::forbid_until_transaction_ends();
        }
        // Whoever flips a switch expects prepared statements to follow. SET LOCAL and functions'
        // SET clauses are left out, because they would empty the plan cache on every call.
        if sets_for_session && Switches::now() != switches_before {
            unguarded!(ResetPlanCache());
        }
    }
}

/// The settings that decide what qjoin leaves in a cached plan.
#[derive(Clone, Copy, PartialEq)]
struct Switches {
    enabled: bool,
    rescue: bool,
    auto_tune: bool,
}

impl Switches {
    fn now() -> Self {
        Self {
            enabled: settings::enabled(),
            rescue: settings::rescue(),
            auto_tune: settings::auto_tune(),
        }
    }
}

/// Whether it is a SET or RESET that outlasts its transaction.
fn is_set_for_session(utility: Expr) -> bool {
    let View::SetStmt(statement) = utility.view() else {
        return false;
    };
    !statement.is_local()
}

/// Whether it is COMMIT or PREPARE TRANSACTION.
fn is_commit(utility: Expr) -> bool {
    let View::TransactionStmt(statement) = utility.view() else {
        return false;
    };
    matches!(statement.kind(), TRANS_STMT_COMMIT | TRANS_STMT_PREPARE)
}

/// An ordinary refresh of the pins' store keeps its rows, but one WITH NO DATA would drop them all.
fn protect_pins(refresh: RefreshStmt) {
    if !refresh.skips_data() {
        return;
    }
    let Some(store) = PinTable::find() else { return };
    // SAFETY: the statement names a relation, and no callback is given.
    let refreshed = unsafe {
        pg_sys::RangeVarGetRelidExtended(
            refresh.relation().as_ptr().cast(),
            pg_sys::NoLock as i32,
            pg_sys::RVROption::RVR_MISSING_OK,
            None,
            std::ptr::null_mut(),
        )
    };
    if refreshed == store.oid() {
        let message =
            b"cannot refresh qjoin.pin_store WITH NO DATA, because that would remove all pins";
        raise(ERRCODE_FEATURE_NOT_SUPPORTED, message, Some("qjoin.unpin removes a pin."));
    }
}
