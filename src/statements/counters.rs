//! What a run reads and writes of a statement without an exclusive lock.

use pgrx::pg_sys::Oid;
use qjoin_core::schedule::gain::Totals;
use qjoin_core::table::Slot;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

/// The pace moves by one part in this many towards each run's time.
const PACE_INERTIA: u32 = 8;

/// Times are in nanoseconds. A change to this list needs a new `file::FORMAT`.
#[derive(Clone, Copy)]
pub enum Counter {
    Calls,
    /// Of all runs, with their planning and without trials.
    Time,
    TrialTime,
    /// The time of a recent run.
    Pace,
    /// A timestamp.
    LastRunAt,
    /// How many of the last runs in a row were cancelled.
    Cancels,
    /// How many rows the last run's caller read, if it stopped before the end.
    RowsRead,
    /// The id of the pin that the last run had, or 0.
    Pin,
    /// Why the last run could have no trial: a place in a list of such reasons, from 1.
    Hindrance,
    /// One more than the statement's hint while it has a remembered plan or stock's, and otherwise 0.
    PlanHint,
    /// The next trial is paid for once `Time` is this, plus so many thousandths of the run that it follows.
    DueAt,
    DueRuns,
    /// A `Pace` above this shows that something has changed.
    SlowAbove,
    /// Whether the next trial may follow a quick run, and whether that run should count its rows.
    TakesAnyRun,
    WantsCountedRows,
    /// Whether a run has given the record the plan that qjoin's search finds.
    HasUsualPlan,
}

/// One statement's counters.
#[derive(Clone, Copy)]
pub struct Counters<'a>(pub &'a Slot);

impl<'a> Counters<'a> {
    pub fn of(self, counter: Counter) -> &'a AtomicU64 {
        &self.0.counters[counter as usize]
    }

    pub fn get(self, counter: Counter) -> u64 {
        self.of(counter).load(Relaxed)
    }

    pub fn set(self, counter: Counter, value: u64) {
        self.of(counter).store(value, Relaxed);
    }

    pub fn time(self, counter: Counter) -> Duration {
        Duration::from_nanos(self.get(counter))
    }

    pub fn set_time(self, counter: Counter, time: Duration) {
        self.set(counter, time.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    pub fn add_time(self, counter: Counter, time: Duration) {
        self.of(counter).fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub fn totals(self) -> Totals {
        Totals { calls: self.get(Counter::Calls), time: self.time(Counter::Time) }
    }

    pub fn add_run(self, time: Duration, is_cancelled: bool, now: i64) {
        self.of(Counter::Calls).fetch_add(1, Relaxed);
        self.add_time(Counter::Time, time);
        let before = Some(self.time(Counter::Pace)).filter(|pace| !pace.is_zero() && !is_cancelled);
        let pace = (before.unwrap_or(time) * (PACE_INERTIA - 1) + time) / PACE_INERTIA;
        self.set_time(Counter::Pace, pace);
        self.set(Counter::Cancels, if is_cancelled { self.get(Counter::Cancels) + 1 } else { 0 });
        self.set(Counter::LastRunAt, now as u64);
    }

    pub fn role(self) -> Oid {
        u32::from_le_bytes(std::array::from_fn(|at| self.0.key[4 + at])).into()
    }

    pub(super) fn database(self) -> Oid {
        u32::from_le_bytes(std::array::from_fn(|at| self.0.key[at])).into()
    }

    /// The statement's key as a pin has it.
    pub fn fingerprint(self) -> u128 {
        u128::from_le_bytes(std::array::from_fn(|at| self.0.key[8 + at]))
    }

    /// The statement's `id` in `qjoin.statements`. It is the same after a restart, and never negative.
    pub fn id(self) -> i64 {
        (xxh3_64(&self.0.key) >> 1) as i64
    }
}
