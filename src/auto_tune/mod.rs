//! Trials after a real run: checks of a remembered plan, and the search for a faster one.
//!
//! The run's own backend has all that a trial needs: the values, role, snapshot, settings and temporary
//! tables. A trial's rows are thrown away, so it cannot change a result.
//! `qjoin_core::record` says when trials are due, and `qjoin_core::schedule` what is tried, and for how long.

mod bench;
mod evidence;

use crate::alternatives::running::Running;
use crate::alternatives::source::Obstacles;
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::execution::Execution;
use crate::pg::utils::alarm::Intermission;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::host::is_serializable;
use crate::planner::finish::Chooser;
use crate::{settings, stats};
use bench::Bench;
use qjoin_core::record::events::Event;
use qjoin_core::record::remembered::{Proof, Remembered};
use qjoin_core::record::search::Turn;
use qjoin_core::schedule::check::{self, Check, Depth};
use qjoin_core::schedule::trials::Run;
use std::time::Duration;

/// Trials get one of this many parts of the time that is left until a timeout. The rest is for a trial that is
/// slow to stop, and for the real run if that is still to come.
const PARTS_OF_TIMEOUT: u32 = 2;

/// A real run, or the last cancelled one, as trials need to know it.
pub struct Occasion {
    pub run: Run,
    /// The remembered plan that it had.
    pub remembered: Option<Remembered>,
    /// PostgreSQL had its usual plan in the plan cache.
    pub is_cached: bool,
    /// How many rows its caller has read, or 0 if it asked for all.
    pub rows: u64,
}

/// Why this run can have no part in the search for a faster plan. It reads no catalog.
pub fn refusal(running: &Running) -> Option<Vec<u8>> {
    let reason = match running.source.chooser {
        _ if !settings::auto_tune() => "qjoin.auto_tune is off",
        _ if settings::AUTO_TUNE_SHARE.get() == 0.0 => "qjoin.auto_tune_share is 0",
        Chooser::Pin(_) => "its plan is pinned",
        Chooser::User => "its order is forced or hinted",
        Chooser::PostgreSQL => "qjoin has left its joins to PostgreSQL",
        Chooser::Search if is_serializable() => "the transaction is SERIALIZABLE",
        Chooser::Search => {
            let Obstacle(reason) = Obstacles::of(running.given).of_finding?;
            return Some(reason);
        }
    };
    Some(reason.as_bytes().to_vec())
}

/// Whether a run that has counted its rows, and has taken `time`, suggests that a better plan exists.
pub fn has_evidence(execution: Execution, time: Duration) -> bool {
    settings::DEBUG_TRIALS.get()
        || evidence::speaks_against(execution.plan(), &execution.work(), time)
}

/// Stops the statement's timeouts, and runs `work` on a bench for this occasion. `None` if the statement may
/// not be planned again.
fn on_bench<T>(
    running: &Running,
    mut occasion: Occasion,
    work: impl FnOnce(&Run, &mut Bench) -> T,
) -> Option<T> {
    let subject = running.subject(Purpose::Trial)?;
    let intermission = Intermission::begin();
    occasion.run.time_left = intermission.time_left() / PARTS_OF_TIMEOUT;
    Some(work(&occasion.run, &mut Bench::new(running, &occasion, subject)))
}

/// Checks the remembered plan of a run that has just ended.
pub fn check(running: &Running, occasion: Occasion, depth: Depth) -> Option<Check> {
    let check = on_bench(running, occasion, |run, bench| check::check(depth, run, bench))?;
    stats::record(stats::Event::Checked, check.spent);
    Some(check)
}

/// Takes a turn that the record has granted, and returns how long that took. Without an occasion, the turn
/// goes back unused.
pub fn take_turn(running: &Running, turn: Turn, occasion: Option<Occasion>) -> Duration {
    let started = Instant::now();
    let unused = turn.clone().pass();
    let take = |run: &Run, bench: &mut Bench| {
        turn.take(run, bench, |winner| {
            running.remember(winner.plan, Proof::Trials, winner.time, winner.displaced_time)
        })
    };
    let report = occasion.and_then(|occasion| on_bench(running, occasion, take));
    let was_taken = report.is_some();
    running.report(&Event::TurnEnded(report.unwrap_or(unused)));

    let spent = started.elapsed();
    if was_taken {
        stats::record(stats::Event::Tried, spent);
    }
    spent
}
