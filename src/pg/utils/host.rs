//! The backend that qjoin runs in: its interrupts, its stack, and the state of its session.
//!
//! The solvers may start threads, but only the main thread calls anything in this file.

use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::Finally;
use pgrx::pg_sys;
use std::mem::MaybeUninit;
use std::ptr::{null_mut, read_volatile};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The bytes of stack that must be left for a recursion to go on, so that a function of
/// PostgreSQL's that is called on the way does not run out first.
const STACK_MARGIN: usize = 8192;

/// What the solvers, which know nothing of PostgreSQL, need from the backend.
pub struct Backend;

impl qjoin_core::Host for Backend {
    fn poll(&self) {
        check_for_interrupts();
    }

    /// PostgreSQL's signal handlers must run on the main thread. A new thread inherits its parent's
    /// signal mask, so all signals are blocked while threads are started.
    fn around_spawn(&self, spawn: &mut dyn FnMut()) {
        let mut all_signals = MaybeUninit::uninit();
        let mut old_mask = MaybeUninit::uninit();
        // SAFETY: `sigfillset` fills `all_signals` before it is read, and `old_mask` is only written.
        unsafe {
            libc::sigfillset(all_signals.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all_signals.as_ptr(), old_mask.as_mut_ptr());
        }
        let _restore_mask = Finally(|| {
            // SAFETY: the call above has filled `old_mask`.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, old_mask.as_ptr(), null_mut()) };
        });
        spawn();
    }
}

/// `CHECK_FOR_INTERRUPTS`.
pub fn check_for_interrupts() {
    // SAFETY: signal handlers write the flag, hence the volatile read. Only the main thread polls.
    unsafe {
        if read_volatile(&raw const pg_sys::InterruptPending) != 0 {
            pg_sys::ProcessInterrupts();
        }
    }
}

/// The payload of a panic that says that a walk has run out of stack.
pub struct TooDeep;

/// Panics with [`TooDeep`] if the stack is nearly used up. Every recursion over a query calls this.
///
/// Unlike the error of PostgreSQL's `check_stack_depth`, the panic can be caught without a
/// subtransaction, so that PostgreSQL can plan the query instead.
pub fn check_stack_depth() {
    if !has_stack_room() {
        std::panic::resume_unwind(Box::new(TooDeep));
    }
}

/// Whether the stack is at least [`STACK_MARGIN`] short of `max_stack_depth`.
///
/// `stack_is_too_deep` knows no margin, so this function asks it from a frame of that size.
#[inline(never)]
pub fn has_stack_room() -> bool {
    let margin = MaybeUninit::<[u8; STACK_MARGIN]>::uninit();
    // SAFETY: it takes no arguments, and raises no error.
    let is_too_deep = unsafe { unguarded!(stack_is_too_deep()) };
    // Without this use, the compiler would leave the margin out.
    std::hint::black_box(&margin);
    !is_too_deep
}

pub fn transaction_start() -> pg_sys::TimestampTz {
    // SAFETY: it takes no arguments.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

pub fn current_timestamp() -> pg_sys::TimestampTz {
    // SAFETY: it takes no arguments.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

pub fn current_database() -> pg_sys::Oid {
    // SAFETY: it is a variable of the main thread.
    unsafe { pg_sys::MyDatabaseId }
}

/// The role whose privileges apply now: `current_user`.
pub fn current_role() -> pg_sys::Oid {
    // SAFETY: it takes no arguments.
    unsafe { pg_sys::GetUserId() }
}

/// Whether the process has begun its exit. A signal handler may call this.
pub fn is_exiting() -> bool {
    // SAFETY: it is a variable of the main thread. The read is volatile for a signal handler's sake.
    unsafe { read_volatile(&raw const pg_sys::proc_exit_inprogress) }
}

pub fn is_standby() -> bool {
    // SAFETY: it takes no arguments.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Whether the transaction's isolation level is SERIALIZABLE.
pub fn is_serializable() -> bool {
    // SAFETY: it is a variable of the main thread.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Whether the libraries in `shared_preload_libraries` are being loaded right now.
pub fn is_preloading() -> bool {
    // SAFETY: it is a variable of the main thread.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

/// `from_collapse_limit` and `join_collapse_limit`.
pub fn collapse_limits() -> (i32, i32) {
    // SAFETY: these are variables of the main thread.
    unsafe { (pg_sys::from_collapse_limit, pg_sys::join_collapse_limit) }
}

/// The setting of that name, as a `PlanCacheMode`.
pub fn plan_cache_mode() -> u32 {
    // SAFETY: it is a variable of the main thread.
    unsafe { pg_sys::plan_cache_mode as u32 }
}

pub fn enable_memoize() -> bool {
    // SAFETY: it is a variable of the main thread.
    unsafe { pg_sys::enable_memoize }
}

pub fn work_mem_bytes() -> usize {
    // SAFETY: it is a variable of the main thread.
    let kilobytes = unsafe { pg_sys::work_mem };
    kilobytes as usize * 1024
}

/// The buffer manager's running counts for this backend.
pub fn buffer_usage() -> pg_sys::BufferUsage {
    // SAFETY: it is a variable of the main thread.
    unsafe { pg_sys::pgBufferUsage }
}

/// The processor time that this thread has used. Waits for locks and for the disk are no part of it.
pub fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it fills the struct.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Locks some of the backend's own state, even if an error has unwound an earlier holder.
///
/// Only the main thread takes such a lock. The state is in a `Mutex` because that demands `Send`,
/// and so keeps wrappers of nodes out of statics, where they would outlive their memory.
pub fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A random number from 0 to below 1. It leaves the sequence of the SQL function `random` alone.
pub fn random_fraction() -> f64 {
    // SAFETY: the state is a variable of the main thread, which PostgreSQL seeds for each backend.
    unsafe { pg_sys::pg_prng_double(&raw mut pg_sys::pg_global_prng_state) }
}
