//! The backend as the solvers' host: interrupts, stack depth and signals.

use pgrx::pg_sys;
use std::mem::MaybeUninit;

pub struct Backend;

impl qjoin_core::Host for Backend {
    fn poll(&self) {
        // SAFETY: signal handlers write the flag, hence the volatile read. Only the main thread polls.
        unsafe {
            if std::ptr::read_volatile(&raw const pg_sys::InterruptPending) != 0 {
                pg_sys::ProcessInterrupts();
            }
        }
    }

    /// PostgreSQL's signal handlers must run on the main thread, so new threads block all signals.
    fn around_spawn(&self, spawn: &mut dyn FnMut()) {
        let mut all = MaybeUninit::uninit();
        let mut before = RestoreSignals(MaybeUninit::uninit());
        // SAFETY: `sigfillset` fills `all`, and `pthread_sigmask` fills `before`.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.0.as_mut_ptr());
        }
        spawn();
    }
}

struct RestoreSignals(MaybeUninit<libc::sigset_t>);

impl Drop for RestoreSignals {
    fn drop(&mut self) {
        // SAFETY: `around_spawn` filled the set before anything could drop it.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, self.0.as_ptr(), std::ptr::null_mut()) };
    }
}

/// Raises PostgreSQL's "stack depth limit exceeded". Every recursion over a query calls it.
pub fn check_stack_depth() {
    // SAFETY: it takes no arguments, and pgrx guards the call.
    unsafe { pg_sys::check_stack_depth() }
}
