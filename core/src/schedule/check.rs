//! Checks a remembered plan against the usual one, on the values of the run that has just ended.
//!
//! Nothing tells whether a run has values like those on which its plan has won: a setting or a table can
//! hold a tenant's name. Nor does the run's time tell, since a plan that reads everything takes as long for a
//! small tenant as for a large one. So the usual plan gets a short trial after every run.

use crate::schedule::trials::{Contender, Run, Trials};
use crate::schedule::win::{Direction, is_win, time_to_lose};
use std::time::Duration;

/// The limit of a short check, as a share of the run. It finds a plan that is five times too slow.
pub const SHORT_CHECK: f64 = 0.2;
/// What all checks add to a remembered plan's runs, as a factor. A plan has to win in spite of it.
pub const WITH_CHECKS: f64 = 1.25;
/// One stall must not end a remembered plan, so the usual one has to win this many times in a row.
const BOUTS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Depth {
    Short,
    /// The usual plan gets as long as the run has taken, so a small loss shows too.
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// The usual plan has not won in the time that it had.
    PlanHolds,
    UsualPlanWins,
    /// A timeout has left too little time, or a trial of the remembered plan has failed.
    Unknown,
}

/// What a check has found, and taken.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    pub depth: Depth,
    pub finding: Finding,
    pub spent: Duration,
}

/// Checks the remembered plan that `run` had.
pub fn check(depth: Depth, run: &Run, trials: &mut impl Trials) -> Check {
    let started = trials.now();
    let wanted = match depth {
        Depth::Short => run.time.mul_f64(SHORT_CHECK),
        Depth::Full => run.time,
    };
    // The time left may have to hold two trials for each bout.
    let limit = wanted.min(run.time_left / (2 * BOUTS as u32));

    let mut finding = hold_bouts(limit, trials);
    if finding == Finding::PlanHolds && limit < wanted {
        finding = Finding::Unknown;
    }
    Check { depth, finding, spent: trials.now() - started }
}

/// The usual plan is compared with a trial of the remembered one, and not with the real run. That may have
/// waited for a lock, read cold pages, or sent many rows.
fn hold_bouts(limit: Duration, trials: &mut impl Trials) -> Finding {
    for _ in 0..BOUTS {
        let usual = match trials.time(Contender::Usual, limit) {
            Some(usual) if !usual.is_stopped => usual,
            _ => return Finding::PlanHolds,
        };
        let Some(remembered) = trials.time(Contender::InUse, time_to_lose(usual.time)) else {
            return Finding::Unknown;
        };
        if !is_win(usual.time, remembered.time.mul_f64(WITH_CHECKS), Direction::Back) {
            return Finding::PlanHolds;
        }
    }
    Finding::UsualPlanWins
}
