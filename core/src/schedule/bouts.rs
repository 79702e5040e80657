//! How a plan that has once been faster proves it: against the plan in use, on the values of further runs.

use super::gain::Ratio;
use super::trials::{Candidate, Proposed, Run, Timed, Trials, Winner};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A winner takes at most this share of its rival's time, and saves at least `LEAST_SAVING`.
pub const CLEAR_WIN: f64 = 0.85;
pub const LEAST_SAVING: Duration = Duration::from_micros(500);
/// It also saves this share of the real run, which may mostly write or send rows.
const LEAST_SHARE_SAVED: f64 = 0.1;
/// Smaller differences are noise.
pub(super) const SLACK: Duration = Duration::from_millis(1);
/// The wins that a challenger needs, each on another run. Going back to a safer plan takes fewer.
const WINS: u8 = 3;
const WINS_IF_SAFER: u8 = 2;
/// The challenger's part of the time for a bout. The holder needs more, to show that it is slower.
const OWN_PART: f64 = 0.45;
const MOST_LOSSES: u8 = 2;
const MOST_BOUTS: u8 = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Challenger {
    pub candidate: Candidate,
    plan: Vec<u8>,
    pub is_restrained: bool,
    /// Its time as a share of the real run's, when it last ended.
    share: f64,
    wins: u8,
    losses: u8,
    bouts: u8,
}

/// What a challenger and the plan in use, the holder, took on one run's values.
pub(super) struct Bout {
    pub own: Timed,
    pub holder: Timed,
}

pub(super) enum Standing {
    Won(Winner),
    Open(Challenger),
    Lost,
}

impl Challenger {
    /// For a plan that has won its first trial.
    pub fn new(candidate: Candidate, proposed: Proposed, first: Timed, run: &Run) -> Self {
        let (Proposed { plan, is_restrained, .. }, share) =
            (proposed, first.time.div_duration_f64(run.time));
        Self { candidate, plan, is_restrained, share, wins: 1, losses: 0, bouts: 0 }
    }

    /// The time for its next bout, as a share of the run.
    pub fn price(&self) -> f64 {
        3.0 * self.share + 2.0 * LEAST_SHARE_SAVED
    }

    /// Whichever runs first warms the cache for the other, so they take turns at it.
    pub fn meet_holder(&self, run: &Run, trials: &mut impl Trials, left: Duration) -> Option<Bout> {
        let is_safer = self.candidate.is_safer();
        if self.bouts % 2 == 1 && !is_safer {
            let holder = time_holder(
                trials,
                run,
                run.time.mul_f64(self.share),
                left.mul_f64(1.0 - OWN_PART),
            )?;
            // Its part does not shrink if the holder was slow to stop, as one with workers is.
            let limit = (holder.time + SLACK).min(left.mul_f64(OWN_PART));
            return Some(Bout { own: trials.time(Some(&self.plan), limit)?, holder });
        }
        let started = trials.now();
        let own = trials.time(
            Some(&self.plan),
            if is_safer { left.min(run.time) } else { left.mul_f64(OWN_PART) },
        )?;
        let left = left.saturating_sub(trials.now() - started);
        // Where two trials do not fit into one run, a safer plan is compared with the run itself.
        let is_cramped = is_safer && left.mul_f64(CLEAR_WIN) <= own.time;
        if own.is_stopped || (is_cramped && run.is_like_a_trial) {
            return Some(Bout::against_run(own, run));
        }
        let holder = time_holder(trials, run, own.time, left)?;
        Some(if is_cramped && holder.is_stopped {
            Bout::against_run(own, run)
        } else {
            Bout { own, holder }
        })
    }

    pub fn after(mut self, bout: &Bout, run: &Run) -> Standing {
        let is_safer = self.candidate.is_safer();
        self.bouts += 1;
        if !bout.own.is_stopped {
            self.share = bout.own.time.div_duration_f64(run.time);
        }
        if bout.is_won(run) {
            self.wins += 1;
        } else if !is_safer && (bout.own.is_stopped || bout.holder.time + SLACK < bout.own.time) {
            // A safer plan keeps its wins, since the plan in use must not lose on any values.
            (self.wins, self.losses) = (0, self.losses + 1);
        }
        if self.wins >= if is_safer { WINS_IF_SAFER } else { WINS } {
            let (time, is_bound) = bout.real_time(run);
            let over_displaced = Ratio::new(time, run.time + run.raced, is_bound);
            Standing::Won(Winner { plan: self.plan, time, over_displaced })
        } else if self.losses < MOST_LOSSES && self.bouts < MOST_BOUTS {
            Standing::Open(self)
        } else {
            Standing::Lost
        }
    }
}

/// Runs the plan in use for just long enough to show that a plan which takes `rival` beats it.
pub(super) fn time_holder(
    trials: &mut impl Trials,
    run: &Run,
    rival: Duration,
    left: Duration,
) -> Option<Timed> {
    let enough = rival.mul_f64(1.5) + run.time.mul_f64(LEAST_SHARE_SAVED) + SLACK;
    trials.time(None, enough.min(left))
}

impl Bout {
    pub fn against_run(own: Timed, run: &Run) -> Self {
        Self { own, holder: Timed::ended(run.time) }
    }

    pub fn is_won(&self, run: &Run) -> bool {
        let saving = LEAST_SAVING.max(run.time.mul_f64(LEAST_SHARE_SAVED));
        !self.own.is_stopped
            && self.own.time <= self.holder.time.mul_f64(CLEAR_WIN)
            && self.own.time + saving <= self.holder.time
    }

    /// What the real run would have taken with the challenger, and whether that is only an upper bound.
    fn real_time(&self, run: &Run) -> (Duration, bool) {
        match self.holder.is_stopped && run.is_like_a_trial {
            true => (self.own.time, false),
            false => {
                (run.time.saturating_sub(self.holder.time) + self.own.time, self.holder.is_stopped)
            }
        }
    }

    /// The real run's time over stock's, if that is the challenger.
    pub fn over_stock(&self, run: &Run, is_restrained: bool) -> Ratio {
        let time = if self.own.is_stopped { self.own.time } else { self.real_time(run).0 };
        Ratio::new(
            run.time + run.raced,
            time.saturating_sub(self.own.surcharge),
            is_restrained || self.own.is_stopped,
        )
    }
}
