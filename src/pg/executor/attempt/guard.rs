//! Keeps a user's code from running inside an attempt that no user has asked for.
//!
//! The statement itself has been checked by `catalog::repeatable`. But a second planning also folds a
//! table's constraints and statistics, and a function can be replaced at any moment. So each function
//! is checked once more as it is about to be called, and the attempt fails before the call.

use crate::pg::catalog::repeatable::functions::Function;
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::scoped::{Finally, overriding};
use crate::pg::utils::unwind::{guarded, raise};
use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
use pgrx::pg_sys::{self, ObjectAccessType, Oid};
use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static IS_ON_GUARD: AtomicBool = AtomicBool::new(false);
/// Set since the guard went up.
static HAS_REFUSED: AtomicBool = AtomicBool::new(false);

static mut NEXT_ACCESS: pg_sys::object_access_hook_type = None;
static mut NEXT_LOOKUP: pg_sys::needs_fmgr_hook_type = None;

/// Called once, when the library is loaded.
pub(super) fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT_ACCESS = pg_sys::object_access_hook;
        pg_sys::object_access_hook = Some(before_access);
        NEXT_LOOKUP = pg_sys::needs_fmgr_hook;
        pg_sys::needs_fmgr_hook = Some(before_lookup);
    }
}

/// While the result lives, no user's code runs. It must not be nested.
pub fn refuse_users_code() -> impl Sized {
    IS_ON_GUARD.store(true, Relaxed);
    HAS_REFUSED.store(false, Relaxed);
    Finally(|| IS_ON_GUARD.store(false, Relaxed))
}

/// Whether the attempt that is under way has been refused a call. Something may have caught that error and
/// gone on, so what the attempt has found since then cannot be trusted.
pub fn has_refused() -> bool {
    IS_ON_GUARD.load(Relaxed) && HAS_REFUSED.load(Relaxed)
}

/// While the result lives, an extension such as pgaudit is not told of the functions that are called.
pub fn hide_calls() -> impl Sized {
    // SAFETY: the hook is a variable of the main thread.
    unsafe { overriding(&raw mut pg_sys::object_access_hook, Some(before_access as _)) }
}

/// The executor announces each function that it prepares to call, also when it folds a constant.
unsafe extern "C-unwind" fn before_access(
    access: ObjectAccessType::Type,
    catalog: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: this frame owns nothing, and the arguments go on unchanged.
    unsafe {
        if access == ObjectAccessType::OAT_FUNCTION_EXECUTE && IS_ON_GUARD.load(Relaxed) {
            guarded(|| check_call(object).unwrap_or_else(|obstacle| refuse(obstacle)));
        } else if let Some(next) = NEXT_ACCESS {
            next(access, catalog, object, part, argument);
        }
    }
}

/// The function manager asks this about each function that is not built in. So it also sees those that are
/// called past the executor, as an operator is for an estimate.
unsafe extern "C-unwind" fn before_lookup(function: Oid) -> bool {
    // SAFETY: this frame owns nothing, and the argument goes on unchanged.
    unsafe {
        if IS_ON_GUARD.load(Relaxed) {
            guarded(|| check_lookup(function).unwrap_or_else(|obstacle| refuse(obstacle)));
        }
        NEXT_LOOKUP.is_some_and(|next| next(function))
    }
}

/// Whether a function may be called inside an attempt.
fn check_call(oid: Oid) -> Result<(), Obstacle> {
    let function = Function::find(oid)?;
    if !function.is_users_sql() {
        return function.check_as_compiled();
    }
    // The planner folds an SQL function's call instead of inlining it if its arguments are constants.
    // The calls in its body then come here one by one.
    match function.single_expression(None) {
        Some(_) => Ok(()),
        None => Err(function.as_users_code()),
    }
}

/// This is also asked about the handlers of access methods, which have no labels, and about SQL functions
/// that are only to be inlined. So it judges by the language alone.
fn check_lookup(oid: Oid) -> Result<(), Obstacle> {
    let function = Function::find(oid)?;
    if function.is_procedural() { Err(function.as_users_code()) } else { Ok(()) }
}

/// The function manager can call an SQL function past both hooks, as for a type's cast to JSON. So each
/// statement that starts inside an attempt is checked too. `None` stands for a utility statement.
pub fn check_statement(plan: Option<Statement>) {
    let only_computes = plan.is_some_and(|plan| {
        plan.range_table().all(|entry| entry.kind() != pg_sys::RTEKind::RTE_RELATION)
    });
    if IS_ON_GUARD.load(Relaxed) && !only_computes {
        refuse(Obstacle::new("it runs a statement of its own"));
    }
}

/// Ends the attempt with an error.
fn refuse(Obstacle(reason): Obstacle) -> ! {
    HAS_REFUSED.store(true, Relaxed);
    let message = [b"qjoin has given up an attempt, because ", &reason[..]].concat();
    raise(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, &message, None)
}
