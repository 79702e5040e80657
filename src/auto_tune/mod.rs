//! Automatic tuning: tries other plans after real runs, and remembers one that proves faster.
//!
//! The run's own backend has all that a trial needs: the values, role, snapshot, settings and temporary
//! tables. A trial's rows are thrown away, so it cannot change a result.
//! `qjoin_core::schedule::tuner` says what is tried, and for how long.

mod bench;

use crate::alternatives::running::{Running, identity_of};
use crate::alternatives::source::Obstacles;
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::executor::attempt::Purpose;
use crate::pg::utils::alarm::Intermission;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::host::is_serializable;
use crate::pins::labels::STOCK;
use crate::planner::finish::Chooser;
use crate::statements::counters::{Counter, Counters};
use crate::statements::record::{Record, Remembered};
use crate::stats::Event;
use crate::{settings, stats};
use bench::Bench;
use qjoin_core::schedule::gain::Ratio;
use qjoin_core::schedule::trials::{Run, Winner};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A quicker statement has too little to gain.
pub const LEAST_PACE: Duration = Duration::from_millis(1);
/// A statement that has run fewer times may never run again.
const LEAST_CALLS: u64 = 3;
/// After this many cancelled runs in a row, trials come before the run, which may never reach its end.
const LEAST_CANCELS: u64 = 2;
/// A pace this many times the known one restarts the search.
const SLOWDOWN: u32 = 3;
/// Other sessions leave the trials to one for this many runs, in case that one is terminated.
const CLAIMED_RUNS: u32 = 30;

/// Trials get one of this many parts of the time that is left until a timeout. The rest is for a trial that is
/// slow to stop, and for the real run if that is still to come.
const PARTS_OF_TIMEOUT: u32 = 2;

/// A reason, and the test of whether it holds.
type Hindrance = (&'static str, fn(Chooser) -> bool);

/// Why a run can have no trial, for reasons that are its session's. Another session's run may.
pub const HINDRANCES: [Hindrance; 5] = [
    ("qjoin.auto_tune is off", |_| !settings::auto_tune()),
    ("qjoin.auto_tune_share is 0", |_| settings::AUTO_TUNE_SHARE.get() == 0.0),
    ("its order is forced or hinted", |chooser| chooser == Chooser::User),
    ("qjoin has left its joins to PostgreSQL", |chooser| chooser == Chooser::PostgreSQL),
    ("the transaction is SERIALIZABLE", |_| is_serializable()),
];

/// A value for `Counter::Hindrance`.
pub fn hindrance(chooser: Chooser) -> u64 {
    HINDRANCES.iter().zip(1..).find(|((_, holds), _)| holds(chooser)).map_or(0, |(_, place)| place)
}

/// Whether the run that is about to start should count its rows, for the trial that follows it.
pub fn wants_counted_rows(counters: Counters) -> bool {
    let pace = counters.time(Counter::Pace);
    counters.get(Counter::WantsCountedRows) > 0 && is_paid_for(counters, pace, pace)
}

/// Whether the next trial could follow a run of this `time`, once the total has grown by `more`.
fn is_paid_for(counters: Counters, time: Duration, more: Duration) -> bool {
    let price = time.as_nanos() * u128::from(counters.get(Counter::DueRuns)) / 1000;
    (counters.time(Counter::Time) + more).as_nanos()
        >= u128::from(counters.get(Counter::DueAt)) + price
}

/// What the last runs took, if they were all cancelled.
pub fn time_until_cancel(counters: Counters) -> Option<Duration> {
    (counters.get(Counter::Cancels) >= LEAST_CANCELS).then(|| counters.time(Counter::Pace))
}

/// Whether a turn is due after a run of this `time`. If so, it is this session's to take.
pub fn claim_turn(counters: Counters, time: Duration) -> bool {
    let (total, pace) = (counters.time(Counter::Time), counters.time(Counter::Pace));
    let due_at = counters.get(Counter::DueAt);
    let is_due = is_paid_for(counters, time, Duration::ZERO) || has_slowed(counters);
    let claimed = (total + pace * CLAIMED_RUNS).as_nanos() as u64;
    is_due
        && (time >= pace / 2 || counters.get(Counter::TakesAnyRun) > 0)
        && counters.of(Counter::DueAt).compare_exchange(due_at, claimed, Relaxed, Relaxed).is_ok()
}

fn has_slowed(counters: Counters) -> bool {
    (1..counters.get(Counter::Pace)).contains(&counters.get(Counter::SlowAbove))
}

/// A real run, or the last cancelled one, as trials need to know it.
pub struct Occasion {
    pub run: Run,
    /// The remembered plan that it had.
    pub plan: Option<Vec<u8>>,
    /// PostgreSQL had its plan in the plan cache.
    pub is_cached: bool,
    /// How many rows its caller has read, or 0 if it asked for all.
    pub rows: u64,
}

/// Takes the turn that `claim_turn` has granted.
pub fn take_turn(running: &Running, mut occasion: Occasion) {
    let entry = running.entry;
    let state = |counters: Counters| {
        let calls = counters.get(Counter::Calls);
        (calls, counters.time(Counter::Time), counters.time(Counter::Pace), has_slowed(counters))
    };
    let Some((calls, total, pace, has_slowed)) = entry.with_counters(state) else { return };
    let obstacle = Obstacles::of(running.given).of_finding.map(|Obstacle(reason)| reason);
    let share = settings::AUTO_TUNE_SHARE.get();
    // A remembered plan must be checked however quick it is.
    let is_quick = pace < LEAST_PACE && occasion.plan.is_none();
    let is_ready = calls >= LEAST_CALLS && !is_quick;
    let Some(subject) = is_ready.then(|| running.subject(Purpose::Trial)).flatten() else {
        // A later look finds a function that has been replaced, or a statement that has grown.
        let wait = if calls < LEAST_CALLS { Duration::ZERO } else { total / 8 };
        return entry.change(|record, counters| {
            record.obstacle = obstacle;
            counters.set_time(Counter::DueAt, total + wait);
            counters.set(Counter::DueRuns, 0);
            counters.set_time(Counter::SlowAbove, LEAST_PACE.max(pace) * SLOWDOWN);
        });
    };
    let Some(Record { mut tuner, period, .. }) = entry.record() else { return };
    tuner.earn(total, share);
    if has_slowed {
        tuner.note_slowdown();
    }

    let started = Instant::now();
    let intermission = Intermission::begin();
    occasion.run.time_left = intermission.time_left() / PARTS_OF_TIMEOUT;
    let run = &occasion.run;
    let winner = tuner.take_turn(run, &mut Bench::new(running, &occasion, subject));
    let spent = started.elapsed();
    stats::record(Event::Tried, spent);
    let displaced = identity_of(running.execution.plan());
    entry.change(|record, counters| {
        counters.add_time(Counter::TrialTime, spent);
        // Another session has changed the plan meanwhile.
        if record.period != period {
            return;
        }
        let due = tuner.due(run, share);
        counters.set_time(Counter::DueAt, due.at);
        counters.set(Counter::DueRuns, (due.runs * 1000.0) as u64);
        counters
            .set_time(Counter::SlowAbove, counters.time(Counter::SlowAbove).max(pace * SLOWDOWN));
        record.tuner = tuner;
        record.obstacle = None;
        if let Some(winner) = winner {
            adopt(record, counters, winner, displaced);
        }
        counters.set(Counter::TakesAnyRun, record.tuner.takes_any_run().into());
        counters.set(Counter::WantsCountedRows, record.tuner.wants_counted_rows().into());
    });
}

fn adopt(record: &mut Record, counters: Counters, winner: Winner, displaced: u64) {
    let Winner { plan, time, over_displaced } = winner;
    stats::record(Event::Adopted, Duration::ZERO);
    if plan.is_empty() {
        return record.go_back_to_usual(counters, displaced);
    }
    let is_stock = plan == STOCK;
    record.remembered = Some(Remembered { plan, time, is_contested: false, is_from_trials: true });
    let over_displaced = (!is_stock).then_some((displaced, over_displaced));
    record.begin_period(counters, Duration::ZERO, over_displaced, Some(displaced));
    if is_stock {
        record.tuner.gain.measure(Ratio::new(time, time, false));
    }
}
