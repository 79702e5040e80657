//! The one way to run something that may fail or take too long, and to discard it.
//!
//! The work runs in a subtransaction. Its error and its time limit end only the work, while a cancel,
//! `statement_timeout` and a recovery conflict end the statement, as they do outside. It sends no
//! notice, and the session's progress report goes on.

pub mod guard;
pub mod messages;
mod signals;

use crate::pg::utils::alarm::Timeout;
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::utils::scoped::{Finally, overriding};
use crate::pg::utils::unwind::{Failure, raise};
use pgrx::PgSqlErrorCode::{ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, ERRCODE_QUERY_CANCELED};
use pgrx::pg_sys;
use pgrx::pg_sys::ProgressCommandType::PROGRESS_COMMAND_INVALID;
use std::cell::Cell;
use std::ffi::c_void;
use std::time::Duration;

/// Whose work an attempt is.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A user has asked for it, or it runs none of a user's code.
    Asked,
    /// qjoin's own, whose result may be used. It runs no user's code, and waits for no lock.
    Rival,
    /// The same, but its result is thrown away. It also stays out of the server's log.
    Trial,
}

thread_local! {
    /// That of the outermost attempt.
    static PURPOSE: Cell<Option<Purpose>> = const { Cell::new(None) };
    /// A COMMIT has begun, and its transaction has not ended yet.
    static IS_COMMITTING: Cell<bool> = const { Cell::new(false) };
}

/// Called once, when the library is loaded.
pub fn install() {
    unsafe extern "C-unwind" fn on_event(event: pg_sys::XactEvent::Type, _: *mut c_void) {
        use pg_sys::XactEvent::*;
        if matches!(event, XACT_EVENT_COMMIT | XACT_EVENT_ABORT | XACT_EVENT_PREPARE) {
            IS_COMMITTING.set(false);
        }
    }
    guard::install();
    messages::install();
    // SAFETY: the callback only sets a flag.
    unsafe { pg_sys::RegisterXactCallback(Some(on_event), std::ptr::null_mut()) }
}

/// Deferred triggers run after COMMIT, when PostgreSQL expects no subtransaction to be rolled back.
pub fn forbid_until_transaction_ends() {
    IS_COMMITTING.set(true);
}

/// Why an attempt has no result.
pub enum Ended {
    /// By its limit, or by a signal that turned out not to concern the statement.
    Stopped,
    Failed(Failure),
}

/// Whether this process can make an attempt now. Before version 17 there is no subtransaction in
/// parallel mode.
pub fn is_possible() -> bool {
    // SAFETY: these take no arguments.
    !IS_COMMITTING.get() && unsafe { pg_sys::IsTransactionState() && !pg_sys::IsInParallelMode() }
}

/// There is one alarm, so only the outermost attempt can have a limit.
pub fn can_have_limit() -> bool {
    is_possible() && running().is_none()
}

/// The purpose of an attempt that is under way further out.
pub fn running() -> Option<Purpose> {
    PURPOSE.get()
}

/// Whether an attempt is under way that no user has asked for.
pub fn is_unasked() -> bool {
    running().is_some_and(|purpose| purpose != Purpose::Asked)
}

/// Runs `work`, and rolls back whatever it has opened. It allocates in the caller's memory context.
pub fn discarding<T>(limit: Option<Duration>, work: impl FnOnce() -> T) -> Result<T, Ended> {
    let keeps = false;
    run(Purpose::Asked, limit, keeps, work)
}

/// Runs a plan whose rows may be used. The attempt fails if that sends a message, as a text search does
/// about stop words, since the client would miss it.
pub fn without_messages<T>(work: impl FnOnce() -> T) -> T {
    let dropped_before = messages::dropped();
    let result = work();
    if messages::dropped() != dropped_before || guard::has_refused() {
        give_up();
    }
    result
}

/// Ends an attempt from inside, as a failure.
pub fn give_up() -> ! {
    raise(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, b"qjoin has given up an attempt", None)
}

/// Makes an attempt. If it `keeps`, work that succeeds keeps its locks, and must have closed what it
/// has opened.
pub fn run<T>(
    purpose: Purpose,
    limit: Option<Duration>,
    keeps: bool,
    work: impl FnOnce() -> T,
) -> Result<T, Ended> {
    if running().is_some() {
        assert!(limit.is_none(), "there is only one alarm");
        return run_nested(keeps, work);
    }

    let (result, seen) = signals::watching(|| {
        // A rollback restores what a function's SET clause has found, so this must outlast the rollback.
        let _confined = confine(purpose);
        in_subtransaction(keeps, || {
            let may_wait_for_locks = purpose == Purpose::Asked;
            let _alarm = limit.map(|limit| signals::stop_after(limit, may_wait_for_locks));
            let result = work();
            if guard::has_refused() {
                give_up();
            }
            result
        })
    });
    let is_users_cancel = seen.has_cancel && !Timeout::STATEMENT.has_run_out();
    let was_interrupted = seen.has_cancel || seen.has_stopped;
    let result = match result {
        Ok(value) => Ok(value),
        Err(failure) if failure.is_bug() => failure.raise(),
        Err(failure) if is_users_cancel && is_cancel(&failure) => failure.raise(),
        Err(failure) if was_interrupted && is_cancel(&failure) => Err(Ended::Stopped),
        Err(failure) => Err(Ended::Failed(failure)),
    };

    // A cancel or a timeout that was aimed at the statement has not ended it yet.
    if seen.has_cancel {
        signals::set_cancel_pending(true);
        // Work that is kept is its caller's to close, who then meets the cancel.
        let is_kept = keeps && result.is_ok();
        if !is_kept {
            check_for_interrupts();
        }
    }
    result
}

/// Makes an attempt inside another. Only the outermost can tell whom a cancel is meant for, so that is passed on.
fn run_nested<T>(keeps: bool, work: impl FnOnce() -> T) -> Result<T, Ended> {
    match in_subtransaction(keeps, work) {
        Ok(value) => Ok(value),
        Err(failure) if is_cancel(&failure) || failure.is_bug() => failure.raise(),
        Err(failure) => Err(Ended::Failed(failure)),
    }
}

fn is_cancel(failure: &Failure) -> bool {
    failure.code() == Some(ERRCODE_QUERY_CANCELED)
}

/// What holds inside the outermost attempt, until the result is dropped.
fn confine(purpose: Purpose) -> impl Sized {
    PURPOSE.set(Some(purpose));
    let forget_purpose = Finally(|| PURPOSE.set(None));
    // With `exit_on_error`, the error that stops an attempt would end the session.
    // SAFETY: it is a setting of the server's.
    let survival = unsafe { overriding(&raw mut pg_sys::ExitOnAnyError, false) };
    let guard = if purpose == Purpose::Asked { None } else { Some(guard::refuse_users_code()) };
    let silence = messages::silence(purpose == Purpose::Trial);
    (forget_purpose, guard, silence, survival)
}

/// Runs `work` in a subtransaction, which is rolled back unless the work succeeds and the caller `keeps` it.
fn in_subtransaction<T>(keeps: bool, work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: these are the steps of PL/pgSQL's `exec_stmt_block`.
    unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        let owner = pg_sys::CurrentResourceOwner;
        let progress = progress_report();
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);

        let result = Failure::catch(work);

        pg_sys::MemoryContextSwitchTo(memory);
        // A cancel that is still pending must not interrupt the clean-up.
        let count = &raw mut pg_sys::InterruptHoldoffCount;
        let held = overriding(count, *count + 1);
        if keeps && result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
            if let Some(progress) = progress {
                restore_progress(progress);
            }
        }
        drop(held);
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
        result
    }
}

/// This session's status, if `pg_stat_progress_*` shows a command for it.
fn progress_report() -> Option<pg_sys::PgBackendStatus> {
    // SAFETY: the entry is null or live, and only this process writes it.
    let entry = unsafe { pg_sys::MyBEEntry.as_ref() }?;
    if entry.st_progress_command == PROGRESS_COMMAND_INVALID { None } else { Some(*entry) }
}

/// Puts back the report of progress, which a rollback ends.
fn restore_progress(entry: pg_sys::PgBackendStatus) {
    // SAFETY: each index is one of the entry's own.
    unsafe {
        let target = entry.st_progress_command_target;
        pg_sys::pgstat_progress_start_command(entry.st_progress_command, target);
        for (index, value) in (0..).zip(entry.st_progress_param) {
            pg_sys::pgstat_progress_update_param(index, value);
        }
    }
}
