//! Timeouts of qjoin's own, through `utils/timeout.h`.

use super::is_exiting;
use pgrx::pg_sys::TimestampTz;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Asking for any reason from this one on gets a free one.
const USER_TIMEOUT: c_int = if cfg!(any(feature = "pg15", feature = "pg16")) { 12 } else { 13 };
const UNREGISTERED: c_int = -1;

unsafe extern "C-unwind" {
    fn RegisterTimeout(_: c_int, _: extern "C" fn()) -> c_int;
    fn enable_timeout_every(_: c_int, _: TimestampTz, _: c_int);
    fn disable_timeout(_: c_int, _: bool);
    fn get_timeout_indicator(_: c_int, _: bool) -> bool;
    fn get_timeout_active(_: c_int) -> bool;
    fn get_timeout_finish_time(_: c_int) -> TimestampTz;
    fn enable_timeout_at(_: c_int, _: TimestampTz);
    fn GetCurrentTimestamp() -> TimestampTz;
}

/// What an alarm does. It runs in a signal handler.
pub trait Ring {
    fn ring();
}

pub struct Alarm {
    id: AtomicI32,
    handler: extern "C" fn(),
}

/// FATAL unwinds nothing, so an alarm may still be set while the exit frees what it would touch.
extern "C" fn ring_unless_exiting<R: Ring>() {
    if !is_exiting() {
        R::ring();
    }
}

impl Alarm {
    pub const fn new<R: Ring>() -> Self {
        Self { id: AtomicI32::new(UNREGISTERED), handler: ring_unless_exiting::<R> }
    }

    /// Rings after `delay`, and then again after each `interval`, unless that is zero.
    pub fn set(&self, delay: Duration, interval: Duration) {
        // SAFETY: only registering can raise an error, and the handler lives as long as the process.
        unsafe {
            if self.id.load(Relaxed) == UNREGISTERED {
                let id = pg_guard_ffi_boundary(|| RegisterTimeout(USER_TIMEOUT, self.handler));
                self.id.store(id, Relaxed);
            }
            enable_timeout_every(
                self.id.load(Relaxed),
                time_after(delay),
                interval.as_millis() as c_int,
            );
        }
    }

    pub fn clear(&self) {
        let id = self.id.load(Relaxed);
        if id != UNREGISTERED {
            // SAFETY: the timeout is registered, so this raises no error.
            unsafe { disable_timeout(id, false) }
        }
    }
}

/// It is safe in a signal handler.
pub fn time_after(delay: Duration) -> TimestampTz {
    // SAFETY: it only reads the clock.
    unsafe { GetCurrentTimestamp() + delay.as_micros().min(1 << 50) as TimestampTz }
}

/// One of PostgreSQL's own timeouts.
#[derive(Clone, Copy)]
pub struct Timeout(c_int);

impl Timeout {
    pub const LOCK: Self = Self(2);
    pub const STATEMENT: Self = Self(3);

    /// Whether it has run out, and its error has not been raised yet. It is safe in a signal handler.
    pub fn has_run_out(self) -> bool {
        // SAFETY: it only reads a flag.
        unsafe { get_timeout_indicator(self.0, false) }
    }

    /// Forgets that it has run out.
    pub fn clear(self) {
        // SAFETY: it only resets a flag.
        unsafe { get_timeout_indicator(self.0, true) };
    }
}

/// While this lives, the clocks of `statement_timeout` and `transaction_timeout` stand still.
pub struct Intermission(Vec<(c_int, TimestampTz)>);

impl Intermission {
    pub fn begin() -> Self {
        let has_transaction_timeout = !cfg!(any(feature = "pg15", feature = "pg16"));
        let all = [Timeout::STATEMENT.0].into_iter().chain(has_transaction_timeout.then_some(8));
        // SAFETY: these timeouts are registered, so nothing raises an error.
        let stop = |id| unsafe {
            let left = get_timeout_active(id)
                .then(|| get_timeout_finish_time(id) - GetCurrentTimestamp())?;
            disable_timeout(id, true);
            Some((id, left))
        };
        Self(all.filter_map(stop).collect())
    }
}

impl Drop for Intermission {
    fn drop(&mut self) {
        for &(id, left) in &self.0 {
            // SAFETY: the timeout is registered.
            unsafe { enable_timeout_at(id, GetCurrentTimestamp() + left) }
        }
    }
}
