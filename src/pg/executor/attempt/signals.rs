//! Stops an attempt, and tells that apart from whatever is aimed at the whole statement.
//!
//! Only `QueryCancelPending` stops arbitrary code, and it does not say who has set it. A cancel and
//! `statement_timeout` both arrive as SIGINT, so that signal is watched while an attempt runs.
//!
//! A recovery conflict inside a subtransaction ends the session. So on a standby its signal stops the
//! attempt, and reaches PostgreSQL's handler only once the subtransaction is gone.

use crate::pg::utils::alarm::{Alarm, Timeout};
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::{check_for_interrupts, is_exiting, is_standby};
use crate::pg::utils::scoped::Finally;
use crate::pg::utils::{alarm, clock};
use pgrx::pg_sys;
use std::ffi::{c_int, c_void};
use std::ptr::{null_mut, read_volatile, write_volatile};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize};
use std::time::Duration;

/// The alarm keeps ringing, to notice a wait for a lock, and because a function can catch the stop. With a
/// much longer tick, an attempt would queue behind a lock, and hold up others, for that long.
const TICK: Duration = Duration::from_millis(5);

static ALARM: Alarm = Alarm::new(tick);
/// The limit, while the work clock is in use.
static WORK_LIMIT: Alarm = Alarm::new(stop);
/// The timestamp at which the attempt is stopped.
static DEADLINE: AtomicI64 = AtomicI64::new(0);
static MAY_WAIT_FOR_LOCKS: AtomicBool = AtomicBool::new(false);

// What the handlers have seen during the attempt.
static HAS_STOPPED: AtomicBool = AtomicBool::new(false);
static HAS_CANCEL: AtomicBool = AtomicBool::new(false);
static HAS_CONFLICT: AtomicBool = AtomicBool::new(false);

// The addresses of PostgreSQL's handlers, while they are replaced.
static SIGINT_HANDLER: AtomicUsize = AtomicUsize::new(0);
static SIGUSR1_HANDLER: AtomicUsize = AtomicUsize::new(0);

type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// Makes the next `CHECK_FOR_INTERRUPTS` raise a cancel's error. It is safe in a signal handler.
extern "C" fn stop() {
    HAS_STOPPED.store(true, SeqCst);
    set_cancel_pending(true);
}

/// Stops the attempt at its limit, unless the result is dropped first.
pub fn stop_after(limit: Duration, may_wait_for_locks: bool) -> impl Sized {
    MAY_WAIT_FOR_LOCKS.store(may_wait_for_locks, SeqCst);
    if clock::counts_work() {
        WORK_LIMIT.set(limit, TICK);
        // The work clock stands still during a wait, so the wall clock still has to look for one.
        DEADLINE.store(i64::MAX, SeqCst);
        ALARM.set_by_wall_clock(TICK, TICK);
    } else {
        DEADLINE.store(alarm::time_after(limit), SeqCst);
        // This makes one of the ticks fall on the deadline.
        let first_tick = Duration::from_nanos((limit.as_nanos() % TICK.as_nanos()) as u64);
        ALARM.set_by_wall_clock(first_tick, TICK);
    }
    Finally(|| {
        ALARM.clear();
        WORK_LIMIT.clear();
    })
}

/// The alarm's handler. It stops an attempt that is past its limit, or that waits for a lock and may not.
extern "C" fn tick() {
    if is_exiting() {
        return;
    }
    let is_late = alarm::time_after(Duration::ZERO) >= DEADLINE.load(SeqCst);
    // SAFETY: a backend has its `MyProc` until it exits.
    let is_waiting = || unsafe { !read_volatile(&raw const (*pg_sys::MyProc).waitLock).is_null() };
    if is_late || (is_waiting() && !MAY_WAIT_FOR_LOCKS.load(SeqCst)) {
        stop();
    }
}

/// Raises or takes back a request to cancel the statement. It is safe in a signal handler.
pub fn set_cancel_pending(is_pending: bool) {
    // SAFETY: these flags are there for signal handlers to set.
    unsafe {
        write_volatile(&raw mut pg_sys::QueryCancelPending, is_pending.into());
        write_volatile(&raw mut pg_sys::InterruptPending, 1);
    }
}

/// Passes a signal on to PostgreSQL's own handler.
///
/// # Safety
/// `replace` has stored that handler in `original`.
unsafe fn pass_on(
    original: &AtomicUsize,
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the address is that of a signal handler, which ignores arguments that it does not take.
    unsafe {
        let handler = std::mem::transmute::<usize, Handler>(original.load(SeqCst));
        handler(signal, info, context)
    }
}

/// Notes whom a cancel is meant for, and lets PostgreSQL handle it.
unsafe extern "C" fn on_sigint(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the handler is installed with `SA_SIGINFO`, and the arguments go on unchanged.
    unsafe {
        // `lock_timeout` sends this signal too, but the wait that it ends is the attempt's own.
        let is_lock_timeout = (*info).si_pid() == pg_sys::MyProcPid
            && Timeout::LOCK.has_run_out()
            && !Timeout::STATEMENT.has_run_out();
        if is_lock_timeout {
            HAS_STOPPED.store(true, SeqCst);
        } else {
            HAS_CANCEL.store(true, SeqCst);
        }
        pass_on(&SIGINT_HANDLER, signal, info, context)
    }
}

/// Holds back the signal of a recovery conflict, and stops the attempt instead. Any other reason is passed on.
unsafe extern "C" fn on_sigusr1(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: these read shared memory, or are meant for signal handlers.
    unsafe {
        // The startup process sets one of these before it signals a conflict.
        let is_conflict = || {
            read_volatile(&raw const (*pg_sys::MyProc).recoveryConflictPending)
                || unguarded!(GetStartupBufferPinWaitBufId()) >= 0
        };
        // After FATAL this handler stays in place, and the exit gives up `MyProc`.
        if !is_exiting() && is_conflict() {
            HAS_CONFLICT.store(true, SeqCst);
            stop();
            unguarded!(SetLatch(pg_sys::MyLatch));
        } else {
            pass_on(&SIGUSR1_HANDLER, signal, info, context);
        }
    }
}

/// Replaces a signal's handler until the result is dropped. `None` if the process has none for it.
fn replace(signal: c_int, original: &AtomicUsize, handler: Handler) -> Option<impl Sized + use<>> {
    // SAFETY: the structs are live, and the original is stored before its replacement can run.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, null_mut(), &mut action);
        if matches!(action.sa_sigaction, libc::SIG_DFL | libc::SIG_IGN) {
            return None;
        }
        original.store(action.sa_sigaction, SeqCst);
        let sa_flags = action.sa_flags | libc::SA_SIGINFO;
        let replacement = libc::sigaction { sa_sigaction: handler as usize, sa_flags, ..action };
        libc::sigaction(signal, &replacement, null_mut());
        Some(Finally(move || {
            libc::sigaction(signal, &action, null_mut());
        }))
    }
}

/// What has happened while the signals were watched.
pub struct Seen {
    /// A user's cancel, or `statement_timeout`.
    pub has_cancel: bool,
    /// `stop` was called.
    pub has_stopped: bool,
}

/// Watches the signals while `work` runs. It then takes back any cancel that is still pending, for the
/// caller to raise if it is the user's, and lets PostgreSQL raise the error of a conflict.
pub fn watching<T>(work: impl FnOnce() -> T) -> (T, Seen) {
    for flag in [&HAS_STOPPED, &HAS_CANCEL, &HAS_CONFLICT] {
        flag.store(false, SeqCst);
    }
    let sigint = replace(libc::SIGINT, &SIGINT_HANDLER, on_sigint);
    // What has arrived before is not the attempt's to sort out.
    check_for_interrupts();
    let sigusr1 =
        if is_standby() { replace(libc::SIGUSR1, &SIGUSR1_HANDLER, on_sigusr1) } else { None };

    let result = work();

    // A conflict that arrives from here on stops the attempt, which has ended, and is sent again.
    if HAS_STOPPED.load(SeqCst) || HAS_CANCEL.load(SeqCst) {
        set_cancel_pending(false);
        Timeout::LOCK.clear();
    }
    drop(sigusr1);
    let has_conflict = HAS_CONFLICT.load(SeqCst);
    if has_conflict {
        set_cancel_pending(false);
    }
    drop(sigint);
    if has_conflict {
        // SAFETY: PostgreSQL's handler is back in place, and finds the reason in shared memory.
        unsafe { libc::raise(libc::SIGUSR1) };
        check_for_interrupts();
    }
    let seen = Seen { has_cancel: HAS_CANCEL.load(SeqCst), has_stopped: HAS_STOPPED.load(SeqCst) };
    (result, seen)
}
