//! Whether a statement gets trials: only on evidence against its plan, and only as far as its runs have paid.

use crate::record::remembered::Remembered;
use crate::schedule::bouts::Winner;
use crate::schedule::trials::{Run, Trials};
use crate::schedule::tuner::{Outcome, Tuner};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A quicker statement has too little to gain.
pub const LEAST_PACE: Duration = Duration::from_millis(1);
/// A statement that has run fewer times may never run again.
const LEAST_CALLS: u64 = 3;
/// Counting rows slows a run by some percent. So the runs between two looks for evidence double, up to this.
const MOST_RUNS_BETWEEN_LOOKS: u64 = 256;
/// A statement that has become this many times slower starts afresh, since what was found out may not hold.
const SLOWDOWN: u32 = 3;
/// Other sessions leave the trials to one for this many runs, in case that one is terminated. The wait also
/// keeps a trial that a client has cancelled from spoiling the very next run again.
const CLAIMED_RUNS: u64 = 30;

/// The search for a plan that is faster than the one in use.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Search {
    stage: Stage,
    /// The time that trials may still take.
    credit: Duration,
    /// What they have taken beyond that, because one was slow to stop.
    debt: Duration,
    /// The statement's pace when it was last looked at. It is zero before that.
    known_pace: Duration,
    /// No turn is granted before this call, because a session is taking one.
    claimed_until: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Stage {
    /// Nothing speaks against the plan. The call of this number counts its rows, to see whether that holds.
    Content {
        next_look: u64,
    },
    Trying(Tuner),
}

impl Default for Stage {
    fn default() -> Self {
        Self::Content { next_look: LEAST_CALLS }
    }
}

/// A run, as far as the search cares.
pub(super) struct Call {
    /// From 1.
    pub number: u64,
    pub time: Duration,
    pub planning: Duration,
    /// The time of the statement's recent runs.
    pub pace: Duration,
}

/// The right to try other plans on one run's values. Trials run without any lock, so it holds copies.
#[derive(Clone)]
pub struct Turn {
    tuner: Tuner,
    credit: Duration,
    period: u32,
}

#[derive(Clone)]
pub struct TurnReport {
    pub(super) tuner: Tuner,
    pub(super) period: u32,
    pub(super) charged: Duration,
    pub(super) spent: Duration,
    pub(super) winner: Option<Box<Remembered>>,
}

impl Turn {
    /// Holds the trials. `remember` adds to their winner what it has been proved on, or fails if it cannot.
    pub fn take(
        mut self,
        run: &Run,
        trials: &mut impl Trials,
        remember: impl FnOnce(Winner) -> Option<Remembered>,
    ) -> TurnReport {
        let started = trials.now();
        let Outcome { winner, charged } = self.tuner.take_turn(run, self.credit, trials);
        let winner = winner.and_then(remember).map(Box::new);
        let spent = trials.now() - started;
        TurnReport { tuner: self.tuner, period: self.period, charged, spent, winner }
    }

    /// Gives the turn back unused.
    pub fn pass(self) -> TurnReport {
        let Self { tuner, period, .. } = self;
        TurnReport { tuner, period, charged: Duration::ZERO, spent: Duration::ZERO, winner: None }
    }
}

impl Search {
    /// Whether a look has found nothing against the plan.
    pub fn is_content(&self) -> bool {
        matches!(self.stage, Stage::Content { .. }) && !self.known_pace.is_zero()
    }

    /// Whether the call of this number should count its rows.
    pub(super) fn wants_counted_rows(&self, call: &Call, share: f64) -> bool {
        match &self.stage {
            Stage::Content { next_look } => call.number >= *next_look && call.pace >= LEAST_PACE,
            Stage::Trying(tuner) => {
                let credit = self.credit + call.time.mul_f64(share);
                tuner.wants_counted_rows() && credit >= tuner.price(call.time, call.planning)
            }
        }
    }

    /// Takes in a run that trials may follow. For `has_evidence`, see `TrialsOffer`.
    pub(super) fn note_run(&mut self, call: &Call, share: f64, has_evidence: Option<bool>) {
        let earned = call.time.mul_f64(share);
        self.credit += earned.saturating_sub(self.debt);
        self.debt = self.debt.saturating_sub(earned);

        if !self.known_pace.is_zero() && call.pace > self.known_pace * SLOWDOWN {
            self.start_afresh();
        }
        let (Stage::Content { .. }, Some(has_evidence)) = (&self.stage, has_evidence) else {
            return;
        };
        self.known_pace = call.pace;
        if has_evidence {
            self.stage = Stage::Trying(Tuner::default());
        } else {
            let next_look = call.number + call.number.min(MOST_RUNS_BETWEEN_LOOKS);
            self.stage = Stage::Content { next_look };
        }
    }

    /// Grants a turn after this call if one is paid for, and no other session has one.
    pub(super) fn claim_turn(&mut self, call: &Call, period: u32) -> Option<Turn> {
        let Stage::Trying(tuner) = &self.stage else { return None };
        let suits_step = tuner.takes_any_run() || call.time >= call.pace / 2;
        let is_paid_for = self.credit >= tuner.price(call.time, call.planning);
        if call.number < self.claimed_until || !suits_step || !is_paid_for {
            return None;
        }
        self.claimed_until = call.number + CLAIMED_RUNS;
        Some(Turn { tuner: tuner.clone(), credit: self.credit, period })
    }

    /// Takes a turn back. `tuner` is `None` if the plan has changed meanwhile, which makes its trials moot.
    pub(super) fn end_turn(&mut self, tuner: Option<Tuner>, charged: Duration) {
        self.debt += charged.saturating_sub(self.credit);
        self.credit = self.credit.saturating_sub(charged);
        self.claimed_until = 0;
        if let (Stage::Trying(before), Some(tuner)) = (&mut self.stage, tuner) {
            *before = tuner;
        }
    }

    /// Forgets all but its debt. Credit that a slower plan has earned would be out of scale for its successor.
    pub(super) fn start_afresh(&mut self) {
        *self = Self { debt: self.debt, ..Self::default() };
    }
}
