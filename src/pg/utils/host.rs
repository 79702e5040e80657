//! The backend as the solvers' host: interrupts, stack depth and signals.

use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::Finally;
use pgrx::pg_sys;
use std::mem::MaybeUninit;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub struct Backend;

impl qjoin_core::Host for Backend {
    fn poll(&self) {
        check_for_interrupts();
    }

    /// PostgreSQL's signal handlers must run on the main thread, so new threads block all signals.
    fn around_spawn(&self, spawn: &mut dyn FnMut()) {
        let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: `sigfillset` fills `all`, and the first change of the mask fills `before`.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
            let restore = || {
                _ = libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut())
            };
            let _restore = Finally(restore);
            spawn();
        }
    }
}

/// `CHECK_FOR_INTERRUPTS`.
pub fn check_for_interrupts() {
    // SAFETY: signal handlers write the flag, hence the volatile read. Only the main thread polls.
    unsafe {
        if std::ptr::read_volatile(&raw const pg_sys::InterruptPending) != 0 {
            pg_sys::ProcessInterrupts();
        }
    }
}

/// The payload of a panic that says that a walk has run out of stack.
pub struct TooDeep;

/// Every recursion over a query calls this. Unlike PostgreSQL's error, its panic can be caught without
/// a subtransaction, so that PostgreSQL can plan the query instead.
pub fn check_stack_depth() {
    if !has_stack_room() {
        std::panic::resume_unwind(Box::new(TooDeep));
    }
}

/// It leaves a margin, so that a function of PostgreSQL's on the way does not run out first.
#[inline(never)]
pub fn has_stack_room() -> bool {
    let margin = MaybeUninit::<[u8; 8192]>::uninit();
    // SAFETY: it takes no arguments, and raises no error.
    let has_room = !unsafe { unguarded!(stack_is_too_deep()) };
    std::hint::black_box(&margin);
    has_room
}

/// Declares functions that read one of the backend's variables, or call a function without arguments.
macro_rules! backend_state {
    ($($(#[$doc:meta])* $name:ident() -> $type:ty = $value:expr;)+) => {$(
        $(#[$doc])*
        pub fn $name() -> $type {
            // SAFETY: it takes no pointer, and only the main thread calls it.
            unsafe { $value }
        }
    )+};
}

backend_state! {
    transaction_start() -> pg_sys::TimestampTz = pg_sys::GetCurrentTransactionStartTimestamp();
    current_timestamp() -> pg_sys::TimestampTz = pg_sys::GetCurrentTimestamp();
    current_database() -> pg_sys::Oid = pg_sys::MyDatabaseId;
    current_role() -> pg_sys::Oid = pg_sys::GetUserId();
    /// It is safe in a signal handler.
    is_exiting() -> bool = std::ptr::read_volatile(&raw const pg_sys::proc_exit_inprogress);
    is_standby() -> bool = pg_sys::RecoveryInProgress();
    is_superuser() -> bool = pg_sys::superuser();
    is_serializable() -> bool = pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32;
    is_preloading() -> bool = pg_sys::process_shared_preload_libraries_in_progress;
    /// `from_collapse_limit` and `join_collapse_limit`.
    collapse_limits() -> (i32, i32) = (pg_sys::from_collapse_limit, pg_sys::join_collapse_limit);
    plan_cache_mode() -> u32 = pg_sys::plan_cache_mode as u32;
    enable_memoize() -> bool = pg_sys::enable_memoize;
    work_mem_bytes() -> usize = pg_sys::work_mem as usize * 1024;
    buffer_usage() -> pg_sys::BufferUsage = pg_sys::pgBufferUsage;
}

/// The processor time that this thread has used. Waits for locks and for the disk are no part of it.
pub fn processor_time() -> std::time::Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it fills the struct.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Only the main thread takes such a lock. It is there so that a static can hold no wrapper of a node.
pub fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
