//! Timeouts of qjoin's own, through `utils/timeout.h`.

use crate::pg::utils::scoped::Finally;
use crate::pg::version::IS_BEFORE_17;
use pgrx::pg_sys::TimestampTz;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Asking for any reason from this one on gets a free one.
const USER_TIMEOUT: c_int = if IS_BEFORE_17 { 12 } else { 13 };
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

pub struct Alarm {
    id: AtomicI32,
    handler: extern "C" fn(),
}

impl Alarm {
    /// The handler runs in a signal handler. FATAL unwinds nothing, so it may still be called while the
    /// exit frees what it would touch, and must then do nothing.
    pub const fn new(handler: extern "C" fn()) -> Self {
        Self { id: AtomicI32::new(UNREGISTERED), handler }
    }

    /// Rings after `delay`, and then again after each `interval`, unless that is zero.
    pub fn set(&self, delay: Duration, interval: Duration) {
        // SAFETY: only registering can raise an error, and the handler lives as long as the process.
        unsafe {
            if self.id.load(Relaxed) == UNREGISTERED {
                let id = pg_guard_ffi_boundary(|| RegisterTimeout(USER_TIMEOUT, self.handler));
                self.id.store(id, Relaxed);
            }
            let interval = interval.as_millis() as c_int;
            enable_timeout_every(self.id.load(Relaxed), time_after(delay), interval);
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
    const TRANSACTION: Self = Self(8);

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

/// While the result lives, the clocks of `statement_timeout` and `transaction_timeout` stand still.
pub fn intermission() -> impl Sized {
    let all =
        [Timeout::STATEMENT].into_iter().chain((!IS_BEFORE_17).then_some(Timeout::TRANSACTION));
    // SAFETY: these timeouts are registered, so nothing raises an error.
    let stop = |Timeout(id)| unsafe {
        let left =
            get_timeout_active(id).then(|| get_timeout_finish_time(id) - GetCurrentTimestamp())?;
        disable_timeout(id, true);
        Some(Finally(move || enable_timeout_at(id, GetCurrentTimestamp() + left)))
    };
    all.filter_map(stop).collect::<Vec<_>>()
}
