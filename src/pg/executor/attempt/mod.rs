//! The one way to run something that may fail or take too long, and to discard it.
//!
//! The work runs in a subtransaction. Its error and its time limit end only the work, while a cancel,
//! `statement_timeout` and a recovery conflict end the statement, as they do outside. It sends no
//! notice, and the session's progress report goes on.

mod messages;
mod signals;

pub use messages::dropped as messages_dropped;

use crate::pg::utils::alarm::{self, Alarm};
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::utils::overriding::Override;
use crate::pg::utils::unwind::{Failure, raise};
use pgrx::PgSqlErrorCode::{ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, ERRCODE_QUERY_CANCELED};
use pgrx::pg_sys;
use std::cell::Cell;
use std::time::Duration;

/// A function can catch a cancel, so the alarm keeps ringing.
const RING_AGAIN: Duration = Duration::from_millis(20);

static LIMIT: Alarm = Alarm::new::<signals::Watch>();

thread_local! {
    static IS_RUNNING: Cell<bool> = const { Cell::new(false) };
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
    unsafe { pg_sys::IsTransactionState() && !pg_sys::IsInParallelMode() }
}

/// Whether an attempt is under way further out. Only the outermost can have a limit.
pub fn is_running() -> bool {
    IS_RUNNING.get()
}

/// Runs `work`, and rolls back whatever it has opened. It allocates in the caller's memory context.
pub fn discarding<T>(limit: Option<Duration>, work: impl FnOnce() -> T) -> Result<T, Ended> {
    run(limit, false, work)
}

/// The same, but work that succeeds keeps its locks, and must have closed what it has opened.
pub fn keeping<T>(limit: Duration, work: impl FnOnce() -> T) -> Result<T, Ended> {
    run(Some(limit), true, work)
}

/// Ends an attempt from inside, as a failure.
pub fn give_up() -> ! {
    raise(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, b"qjoin has given up an attempt", None)
}

fn run<T>(limit: Option<Duration>, keeps: bool, work: impl FnOnce() -> T) -> Result<T, Ended> {
    let is_cancel = |failure: &Failure| failure.code() == Some(ERRCODE_QUERY_CANCELED);
    if IS_RUNNING.get() {
        assert!(limit.is_none(), "there is only one alarm");
        return match in_subtransaction(keeps, work) {
            Err(failure) if is_cancel(&failure) || failure.is_bug() => failure.raise(),
            result => result.map_err(Ended::Failed),
        };
    }

    let watch = signals::Watch::begin();
    let result = in_subtransaction(keeps, || {
        let _running = Running::begin(limit);
        work()
    });
    let seen = watch.end();

    seen.deliver_conflict();
    let result = match result {
        Err(failure) if seen.has_cancel && is_cancel(&failure) => {
            if !alarm::is_statement_timeout_pending() {
                failure.raise();
            }
            Err(Ended::Stopped)
        }
        Err(failure) if seen.has_stopped && is_cancel(&failure) => Err(Ended::Stopped),
        Err(failure) if failure.is_bug() => failure.raise(),
        result => result.map_err(Ended::Failed),
    };
    if seen.has_cancel {
        signals::set_cancel_pending(true);
        // Work that is kept is its caller's to close, who then meets the cancel.
        if !(keeps && result.is_ok()) {
            check_for_interrupts();
        }
    }
    result
}

/// What holds inside the outermost attempt.
struct Running {
    _silence: messages::Silence,
    _exit_on_error: Override<bool>,
    _lock_timeout: Override<i32>,
}

impl Running {
    fn begin(limit: Option<Duration>) -> Self {
        IS_RUNNING.set(true);
        // SAFETY: both are settings of the server's.
        let running = unsafe {
            Self {
                _silence: messages::Silence::begin(),
                _exit_on_error: Override::new(&raw mut pg_sys::ExitOnAnyError, false),
                // It would look like a cancel. The limit ends a wait instead.
                _lock_timeout: Override::new(
                    &raw mut pg_sys::LockTimeout,
                    if limit.is_some() { 0 } else { pg_sys::LockTimeout },
                ),
            }
        };
        if let Some(limit) = limit {
            LIMIT.set(limit, RING_AGAIN);
        }
        running
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        LIMIT.clear();
        IS_RUNNING.set(false);
    }
}

fn in_subtransaction<T>(keeps: bool, work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: these are the steps of PL/pgSQL's `exec_stmt_block`.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let progress = Progress::now();
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);

        let result = Failure::catch(work);

        pg_sys::MemoryContextSwitchTo(memory);
        // A cancel that is still pending must not interrupt the clean-up.
        let held = Override::new(
            &raw mut pg_sys::InterruptHoldoffCount,
            pg_sys::InterruptHoldoffCount + 1,
        );
        if keeps && result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
            progress.restore();
        }
        drop(held);
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
        result
    }
}

/// The command that `pg_stat_progress_*` shows for this session. A rollback ends it.
struct Progress(Option<pg_sys::PgBackendStatus>);

impl Progress {
    fn now() -> Self {
        // SAFETY: only this process writes its entry.
        let entry = unsafe { pg_sys::MyBEEntry.as_ref() };
        let none = pg_sys::ProgressCommandType::PROGRESS_COMMAND_INVALID;
        Self(entry.filter(|entry| entry.st_progress_command != none).copied())
    }

    fn restore(self) {
        let Some(entry) = self.0 else { return };
        // SAFETY: each index is one of the entry's own.
        unsafe {
            let target = entry.st_progress_command_target;
            pg_sys::pgstat_progress_start_command(entry.st_progress_command, target);
            for (index, value) in (0..).zip(entry.st_progress_param) {
                pg_sys::pgstat_progress_update_param(index, value);
            }
        }
    }
}
