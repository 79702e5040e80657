//! Stops an attempt, and tells that apart from whatever is aimed at the whole statement.
//!
//! Only `QueryCancelPending` stops arbitrary code, and it does not say who has set it. A cancel and
//! `statement_timeout` both arrive as SIGINT, so that signal is watched while an attempt runs.
//!
//! A recovery conflict inside a subtransaction ends the session. So on a standby its signal stops the
//! attempt, and reaches PostgreSQL's handler only once the subtransaction is gone.

use crate::pg::utils::alarm::Ring;
use crate::pg::utils::host::{check_for_interrupts, is_exiting};
use pgrx::pg_sys;
use std::ffi::{c_int, c_void};
use std::ptr::{null_mut, read_volatile, write_volatile};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

unsafe extern "C" {
    fn GetStartupBufferPinWaitBufId() -> c_int;
}

static HAS_STOPPED: AtomicBool = AtomicBool::new(false);
static HAS_CANCEL: AtomicBool = AtomicBool::new(false);
static HAS_CONFLICT: AtomicBool = AtomicBool::new(false);
static SIGINT_HANDLER: AtomicUsize = AtomicUsize::new(0);
static SIGUSR1_HANDLER: AtomicUsize = AtomicUsize::new(0);

type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// Makes the next `CHECK_FOR_INTERRUPTS` raise a cancel's error. It is safe in a signal handler.
fn stop() {
    HAS_STOPPED.store(true, SeqCst);
    set_cancel_pending(true);
}

pub fn set_cancel_pending(is_pending: bool) {
    // SAFETY: these flags are there for signal handlers to set.
    unsafe {
        write_volatile(&raw mut pg_sys::QueryCancelPending, is_pending.into());
        write_volatile(&raw mut pg_sys::InterruptPending, 1);
    }
}

unsafe fn call(own: &AtomicUsize, signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the address is that of a signal handler, which ignores arguments that it does not take.
    unsafe { std::mem::transmute::<usize, Handler>(own.load(SeqCst))(signal, info, context) }
}

unsafe extern "C" fn on_sigint(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    HAS_CANCEL.store(true, SeqCst);
    // SAFETY: the arguments go on unchanged.
    unsafe { call(&SIGINT_HANDLER, signal, info, context) }
}

unsafe extern "C" fn on_sigusr1(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: these read shared memory, or are meant for signal handlers.
    unsafe {
        // The startup process sets one of these before it signals a conflict.
        let is_conflict = || {
            read_volatile(&raw const (*pg_sys::MyProc).recoveryConflictPending)
                || GetStartupBufferPinWaitBufId() >= 0
        };
        // After FATAL this handler stays in place, and the exit gives up `MyProc`.
        if !is_exiting() && is_conflict() {
            HAS_CONFLICT.store(true, SeqCst);
            stop();
            set_latch(pg_sys::MyLatch);
        } else {
            call(&SIGUSR1_HANDLER, signal, info, context);
        }
    }
    unsafe extern "C" {
        #[link_name = "SetLatch"]
        fn set_latch(_: *mut pg_sys::Latch);
    }
}

/// A signal's handler is replaced until this is dropped.
struct Replaced(c_int, libc::sigaction);

impl Replaced {
    /// `None` if the process has no handler for the signal.
    fn new(signal: c_int, original: &AtomicUsize, handler: Handler) -> Option<Self> {
        // SAFETY: the structs are live, and the original is stored before its replacement can run.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, null_mut(), &mut action);
            if matches!(action.sa_sigaction, libc::SIG_DFL | libc::SIG_IGN) {
                return None;
            }
            original.store(action.sa_sigaction, SeqCst);
            let own = libc::sigaction { sa_sigaction: handler as usize, ..action };
            libc::sigaction(signal, &own, null_mut());
            Some(Self(signal, action))
        }
    }
}

impl Drop for Replaced {
    fn drop(&mut self) {
        // SAFETY: this is the action that the signal had before.
        unsafe { libc::sigaction(self.0, &self.1, null_mut()) };
    }
}

/// The signals are watched until this is ended or dropped.
pub struct Watch([Option<Replaced>; 2]);

/// What has happened while the signals were watched.
pub struct Seen {
    /// A user's cancel, or `statement_timeout`.
    pub has_cancel: bool,
    /// `stop` was called.
    pub has_stopped: bool,
    has_conflict: bool,
}

impl Ring for Watch {
    fn ring() {
        stop();
    }
}

impl Watch {
    pub fn begin() -> Self {
        [&HAS_STOPPED, &HAS_CANCEL, &HAS_CONFLICT]
            .iter()
            .for_each(|flag| flag.store(false, SeqCst));
        let sigint = Replaced::new(libc::SIGINT, &SIGINT_HANDLER, on_sigint);
        // What has arrived before is not the attempt's to sort out.
        check_for_interrupts();
        // SAFETY: it takes no arguments.
        let is_standby = unsafe { pg_sys::RecoveryInProgress() };
        let sigusr1 =
            is_standby.then(|| Replaced::new(libc::SIGUSR1, &SIGUSR1_HANDLER, on_sigusr1));
        Self([sigusr1.flatten(), sigint])
    }

    /// Takes back any cancel that is still pending. The caller raises the user's.
    pub fn end(self) -> Seen {
        let [sigusr1, sigint] = self.0;
        let was_standby = sigusr1.is_some();
        // A conflict that arrives from here on stops the attempt, which has ended, and is sent again.
        if HAS_STOPPED.load(SeqCst) || HAS_CANCEL.load(SeqCst) {
            set_cancel_pending(false);
        }
        drop(sigusr1);
        let has_conflict = was_standby && HAS_CONFLICT.load(SeqCst);
        if has_conflict {
            set_cancel_pending(false);
        }
        drop(sigint);
        Seen {
            has_cancel: HAS_CANCEL.load(SeqCst),
            has_stopped: HAS_STOPPED.load(SeqCst),
            has_conflict,
        }
    }
}

impl Seen {
    /// Hands a signal that was held back to PostgreSQL, which raises the conflict's error.
    pub fn deliver_conflict(&self) {
        if self.has_conflict {
            // SAFETY: PostgreSQL's handler is back in place, and finds the reason in shared memory.
            unsafe { libc::raise(libc::SIGUSR1) };
            check_for_interrupts();
        }
    }
}
