//! qjoin's own timeouts, and what it needs of PostgreSQL's, through `utils/timeout.h`. pgrx has no binding for that.

use crate::pg::utils::clock;
use crate::pg::utils::host::lock;
use crate::pg::version::IS_BEFORE_17;
use pgrx::pg_sys::TimestampTz;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use std::cell::RefCell;
use std::ffi::c_int;
use std::sync::Mutex;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Asking for any reason from this one on gets a free one.
const USER_TIMEOUT: c_int = if IS_BEFORE_17 { 12 } else { 13 };
const UNREGISTERED: c_int = -1;

unsafe extern "C-unwind" {
    fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    fn enable_timeout_every(id: c_int, first_time: TimestampTz, interval_ms: c_int);
    fn disable_timeout(id: c_int, keep_indicator: bool);
    fn get_timeout_indicator(id: c_int, reset_indicator: bool) -> bool;
    fn get_timeout_active(id: c_int) -> bool;
    fn get_timeout_finish_time(id: c_int) -> TimestampTz;
    fn enable_timeout_at(id: c_int, time: TimestampTz);
    fn GetCurrentTimestamp() -> TimestampTz;
}

/// Calls a function after a delay, which is measured by the clock in `pg::utils::clock`.
pub struct Alarm {
    /// PostgreSQL's number for the timeout, once the alarm has been set by the wall clock.
    id: AtomicI32,
    handler: extern "C" fn(),
}

/// An alarm that has been set by the work clock.
#[derive(Clone, Copy)]
struct WorkAlarm {
    alarm: &'static Alarm,
    due_at: Duration,
    interval: Duration,
}

thread_local! {
    static WORK_ALARMS: RefCell<Vec<WorkAlarm>> = const { RefCell::new(Vec::new()) };
}

impl Alarm {
    /// The handler runs in a signal handler. FATAL unwinds nothing, so it may still be called while the
    /// exit frees what it would touch, and must then do nothing. It must not set or clear an alarm.
    pub const fn new(handler: extern "C" fn()) -> Self {
        Self { id: AtomicI32::new(UNREGISTERED), handler }
    }

    /// Rings after `delay`, and then again after each `interval`, unless that is zero. This replaces any
    /// earlier time that the alarm was set for.
    pub fn set(&'static self, delay: Duration, interval: Duration) {
        if !clock::counts_work() {
            return self.set_by_wall_clock(delay, interval);
        }
        self.clear();
        let due_at = clock::work_done().saturating_add(delay);
        WORK_ALARMS.with_borrow_mut(|all| all.push(WorkAlarm { alarm: self, due_at, interval }));
    }

    /// Like `set`, but it goes by the wall clock even while the work clock is in use.
    pub fn set_by_wall_clock(&self, delay: Duration, interval: Duration) {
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

    /// Keeps the alarm from ringing, if it is set.
    pub fn clear(&self) {
        WORK_ALARMS.with_borrow_mut(|all| all.retain(|set| !std::ptr::eq(set.alarm, self)));
        let id = self.id.load(Relaxed);
        if id != UNREGISTERED {
            // SAFETY: the timeout is registered, so this raises no error.
            unsafe { disable_timeout(id, false) }
        }
    }
}

/// Does for the work clock what the operating system's timer does for the wall clock. It is called whenever
/// that clock has moved forward.
pub(in crate::pg) fn ring_those_due_by_work() {
    let now = clock::work_done();
    WORK_ALARMS.with_borrow_mut(|all| {
        all.retain_mut(|set| {
            if now < set.due_at {
                return true;
            }
            (set.alarm.handler)();
            set.due_at = now + set.interval;
            !set.interval.is_zero()
        })
    });
}

/// What the wall clock will show after `delay`. It is safe in a signal handler.
pub fn time_after(delay: Duration) -> TimestampTz {
    // The cap is 35 years, which keeps the sum from overflowing.
    let microseconds = delay.as_micros().min(1 << 50) as TimestampTz;
    // SAFETY: it only reads the clock.
    unsafe { GetCurrentTimestamp() + microseconds }
}

/// One of PostgreSQL's own timeouts, by its number in `TimeoutId`.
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

/// For a timeout whose clock has stood still: when it now runs out, and when it would have.
#[derive(Clone, Copy)]
struct Postponement {
    until: TimestampTz,
    original: TimestampTz,
}

/// The last one for each of `Timeout::of_statements`.
static POSTPONEMENTS: Mutex<[Option<Postponement>; 2]> = Mutex::new([None; 2]);

impl Timeout {
    /// `statement_timeout`, and `transaction_timeout` where the server has it.
    fn of_statements() -> &'static [Self] {
        if IS_BEFORE_17 { &[Self::STATEMENT] } else { &[Self::STATEMENT, Self::TRANSACTION] }
    }

    /// `None` unless its clock is running.
    fn deadline(self) -> Option<TimestampTz> {
        // SAFETY: PostgreSQL's own timeouts are registered, and these only read.
        unsafe {
            if get_timeout_active(self.0) { Some(get_timeout_finish_time(self.0)) } else { None }
        }
    }
}

/// While it lives, the clocks of `statement_timeout` and `transaction_timeout` stand still. So what is done
/// meanwhile cannot be the cause of a timeout.
pub struct Intermission {
    began_at: TimestampTz,
    /// For each of `Timeout::of_statements`, unless its clock was not running.
    stopped: [Option<Postponement>; 2],
}

impl Intermission {
    /// Stops those clocks. Intermissions must not be nested.
    pub fn begin() -> Self {
        let earlier = *lock(&POSTPONEMENTS);
        let mut stopped = [None; 2];
        for (place, timeout) in Timeout::of_statements().iter().enumerate() {
            let Some(until) = timeout.deadline() else { continue };
            // A function or a DO block may have had intermissions before, under the same timeout.
            let same_timeout = earlier[place].filter(|earlier| earlier.until == until);
            let original = same_timeout.map_or(until, |earlier| earlier.original);
            stopped[place] = Some(Postponement { until, original });
            // SAFETY: the timeout is registered, so this raises no error.
            unsafe { disable_timeout(timeout.0, true) };
        }
        Self { began_at: time_after(Duration::ZERO), stopped }
    }

    /// How long it may last without passing the time at which the user expects a timeout.
    pub fn time_left(&self) -> Duration {
        let deadlines = self.stopped.iter().flatten().map(|stopped| stopped.original);
        let Some(earliest) = deadlines.min() else { return Duration::MAX };
        Duration::from_micros((earliest - self.began_at).max(0) as u64)
    }
}

impl Drop for Intermission {
    /// Starts the clocks again, with the time that they had left.
    fn drop(&mut self) {
        let length = time_after(Duration::ZERO) - self.began_at;
        for (timeout, stopped) in Timeout::of_statements().iter().zip(&mut self.stopped) {
            if let Some(stopped) = stopped {
                stopped.until += length;
                // SAFETY: the timeout is registered, so this raises no error.
                unsafe { enable_timeout_at(timeout.0, stopped.until) };
            }
        }
        *lock(&POSTPONEMENTS) = self.stopped;
    }
}
