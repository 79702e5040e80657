//! The clock by which qjoin decides: when to look at a run, how long a rival gets, and which plan is faster.
//!
//! That is the wall clock, unless `qjoin.debug_work_clock` is on. Then time passes only as this backend does
//! work, at a fixed price for each piece of it, so a test takes the same course on a machine of any speed.
//! `pg::executor::meter` charges for that work. A sleep, or a wait for a lock, takes no time on that clock,
//! unless a test says that it does.
//!
//! PostgreSQL's own timeouts, and the timestamps in the views, always go by the wall clock.

use crate::pg::utils::host;
use pgrx::guc::GucSetting;
use std::cell::Cell;
use std::ops::Add;
use std::time::Duration;

/// `qjoin.debug_work_clock`.
pub static COUNTS_WORK: GucSetting<bool> = GucSetting::<bool>::new(false);

/// A lookup in an index takes three or four accesses, and so about two microseconds, as it does in memory.
const NANOSECONDS_PER_BUFFER_ACCESS: u64 = 500;

/// The price of reading the clock. So nothing takes no time at all, as on the wall clock.
const READING: Duration = Duration::from_nanos(20);

thread_local! {
    /// The price of all work so far, beside the accesses to buffers, which PostgreSQL counts.
    static CHARGED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    /// The part of that which stands for waits.
    static WAITED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Whether the work clock is in use. A signal handler must not call this.
pub fn counts_work() -> bool {
    COUNTS_WORK.get()
}

/// Moves the work clock forward.
pub(in crate::pg) fn charge(price: Duration) {
    CHARGED.set(CHARGED.get() + price);
}

/// Moves the work clock forward, but not the processor's time.
pub(in crate::pg) fn charge_for_wait(length: Duration) {
    charge(length);
    WAITED.set(WAITED.get() + length);
}

/// What the work clock shows.
///
/// A page costs the same whether or not it is in memory, since other sessions have a say in that.
pub(in crate::pg) fn work_done() -> Duration {
    let usage = host::buffer_usage();
    let shared_accesses = usage.shared_blks_hit + usage.shared_blks_read;
    let local_accesses = usage.local_blks_hit + usage.local_blks_read;
    let accesses = (shared_accesses + local_accesses) as u64;
    CHARGED.get() + Duration::from_nanos(accesses * NANOSECONDS_PER_BUFFER_ACCESS)
}

fn read_work_clock() -> Duration {
    charge(READING);
    work_done()
}

/// The time that this backend has been busy. Waits for locks and for the disk are no part of it.
pub fn processor_time() -> Duration {
    if counts_work() { work_done().saturating_sub(WAITED.get()) } else { host::processor_time() }
}

/// A reading of the clock, to be used like `std::time::Instant`.
///
/// It remembers which clock it is from, because the setting can change in the middle of a statement.
#[derive(Clone, Copy)]
pub enum Instant {
    Wall(std::time::Instant),
    Work(Duration),
}

impl Instant {
    pub fn now() -> Self {
        if counts_work() {
            Self::Work(read_work_clock())
        } else {
            Self::Wall(std::time::Instant::now())
        }
    }

    /// The time since this instant. It is zero if the instant is still to come.
    pub fn elapsed(self) -> Duration {
        match self {
            Self::Wall(then) => then.elapsed(),
            Self::Work(then) => read_work_clock().saturating_sub(then),
        }
    }

    /// The time until this instant. It is zero if the instant has passed.
    pub fn time_left(self) -> Duration {
        match self {
            Self::Wall(then) => then.saturating_duration_since(std::time::Instant::now()),
            Self::Work(then) => then.saturating_sub(read_work_clock()),
        }
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, delay: Duration) -> Self {
        match self {
            Self::Wall(then) => Self::Wall(then + delay),
            Self::Work(then) => Self::Work(then + delay),
        }
    }
}
