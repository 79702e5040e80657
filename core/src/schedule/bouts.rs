//! How a plan that has once been faster proves it: against the plan in use, on the values of further runs.

use crate::schedule::check::WITH_CHECKS;
use crate::schedule::trials::{Contender, Run, Timed, Trials};
use crate::schedule::win::{Direction, is_win, time_to_lose};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The wins that a challenger needs, each on another run, with no loss in between.
const WINS: u8 = 3;
/// With this many wins, it has beaten the holder in a bout, and not only a time that was taken before.
const WINS_WITH_A_BOUT: u8 = 2;
/// A first loss may be a stall. A second one is not.
const MOST_LOSSES: u8 = 2;
/// A challenger that keeps drawing must leave the credit to others.
const MOST_BOUTS: u8 = 8;
/// A real run may mostly write or send rows, which no plan changes. A winner saves this share of it.
const LEAST_SHARE_SAVED: f64 = 0.1;
/// The challenger's part of the time for a bout. The holder needs more, to show that it is slower.
const OWN_PART: f64 = 0.4;

/// A plan that has won at least one trial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Challenger {
    plan: Vec<u8>,
    /// Its time as a share of the real run's, when it last ended.
    share: f64,
    /// As for [`Bout::is_won`].
    handicap: f64,
    wins: u8,
    losses: u8,
    bouts: u8,
}

/// What a challenger and the plan in use, the holder, have taken on one run's values.
pub(super) struct Bout {
    pub own: Timed,
    pub holder: Timed,
}

pub(super) enum Standing {
    Won(Winner),
    Open(Challenger),
    Lost,
}

/// A plan for later runs.
#[derive(Clone, Debug)]
pub struct Winner {
    /// In the form that a pin takes.
    pub plan: Vec<u8>,
    /// What its last trial took.
    pub time: Duration,
    /// What the real run took without it.
    pub displaced_time: Duration,
}

impl Challenger {
    /// For a plan that has won its first trial in `time`.
    pub fn new(plan: Vec<u8>, time: Duration, handicap: f64, run: &Run) -> Self {
        let share = time.div_duration_f64(run.time);
        Self { plan, share, handicap, wins: 1, losses: 0, bouts: 0 }
    }

    pub fn plan(&self) -> &[u8] {
        &self.plan
    }

    /// The winner that it is if there is no time for further bouts. `None` unless it has won one, and lost none.
    pub fn early_winner(&self, run: &Run) -> Option<Winner> {
        if self.wins < WINS_WITH_A_BOUT || self.losses > 0 {
            return None;
        }
        let time = run.time.mul_f64(self.share);
        Some(Winner { plan: self.plan.clone(), time, displaced_time: run.time })
    }

    /// The time for its next bout, as a share of the run: its own trial, and a longer one of the holder.
    pub fn price(&self) -> f64 {
        3.0 * self.share + 2.0 * LEAST_SHARE_SAVED
    }

    /// Times both plans within `left`. Whichever runs first warms the cache for the other, so they take
    /// turns at it.
    pub fn meet_holder(&self, run: &Run, trials: &mut impl Trials, left: Duration) -> Option<Bout> {
        let own_plan = Contender::Proposed(&self.plan);
        let own_limit = left.mul_f64(OWN_PART);
        let holder_limit = |own_time: Duration| {
            let enough = time_to_lose(own_time) + run.time.mul_f64(LEAST_SHARE_SAVED);
            enough.min(left - own_limit)
        };

        let holder_goes_first = self.bouts % 2 == 1;
        if holder_goes_first {
            let expected = run.time.mul_f64(self.share * WITH_CHECKS);
            let holder = trials.time(Contender::InUse, holder_limit(expected))?;
            let own = trials.time(own_plan, own_limit)?;
            return Some(Bout { own, holder });
        }
        let own = trials.time(own_plan, own_limit)?;
        if own.is_stopped {
            return Some(Bout::against_run(own, run));
        }
        let holder = trials.time(Contender::InUse, holder_limit(own.time))?;
        Some(Bout { own, holder })
    }

    /// Where it stands after one more bout.
    pub fn after(mut self, bout: &Bout, run: &Run) -> Standing {
        self.bouts += 1;
        if !bout.own.is_stopped {
            self.share = bout.own.time.div_duration_f64(run.time);
        }
        if bout.is_won(self.handicap, run) {
            self.wins += 1;
        } else if bout.is_lost() {
            self.wins = 0;
            self.losses += 1;
        }

        if self.wins >= WINS {
            Standing::Won(Winner { plan: self.plan, time: bout.own.time, displaced_time: run.time })
        } else if self.losses < MOST_LOSSES && self.bouts < MOST_BOUTS {
            Standing::Open(self)
        } else {
            Standing::Lost
        }
    }
}

impl Bout {
    /// Takes the real run for the holder's trial.
    pub fn against_run(own: Timed, run: &Run) -> Self {
        Self { own, holder: Timed { time: run.time, is_stopped: false } }
    }

    /// The challenger must win even with its time multiplied by `handicap`.
    pub fn is_won(&self, handicap: f64, run: &Run) -> bool {
        let own = self.own.time.mul_f64(handicap);
        let saves_enough = self.own.time + run.time.mul_f64(LEAST_SHARE_SAVED) <= self.holder.time;
        !self.own.is_stopped && saves_enough && is_win(own, self.holder.time, Direction::Away)
    }

    /// A bout that neither plan has won is a draw.
    fn is_lost(&self) -> bool {
        let holder_wins =
            !self.holder.is_stopped && is_win(self.holder.time, self.own.time, Direction::Away);
        self.own.is_stopped || holder_wins
    }
}
