//! What automatic tuning knows about a real run and its trials.

use super::gain::Ratio;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What trials act on.
pub trait Trials {
    /// The time since this turn began.
    fn now(&self) -> Duration;
    fn propose(&mut self, candidate: Candidate, limit: Duration) -> Proposal;
    /// Plans and runs a proposed plan, or else the one in use. `None` if that fails.
    fn time(&mut self, plan: Option<&[u8]>, limit: Duration) -> Option<Timed>;
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Candidate {
    Stock,
    /// The plan that the statement gets if none is remembered.
    Usual,
    /// The first is planned from the rows that the real run has counted.
    Entrant(usize),
}

impl Candidate {
    /// Whether it is a plan to fall back on.
    pub(super) fn is_safer(self) -> bool {
        !matches!(self, Self::Entrant(_))
    }
}

pub enum Proposal {
    Plan(Proposed),
    /// Planning has failed, or passed its limit.
    None,
    /// There is no entrant of that number, or of any higher one.
    End,
}

pub struct Proposed {
    /// Empty for the usual plan.
    pub plan: Vec<u8>,
    pub identity: u64,
    pub planning: Timed,
    /// Its estimated cost over that of the plan in use.
    pub relative_cost: f64,
    /// It lacks workers or JIT, which would take longer to start than a trial may.
    pub is_restrained: bool,
}

#[derive(Clone, Copy)]
pub struct Timed {
    pub time: Duration,
    pub is_stopped: bool,
    /// The part of that time which only a remembered plan has to pay.
    pub surcharge: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum InUse {
    Usual,
    Remembered,
    Stock,
    Pinned,
}

/// The real run that has just ended.
#[derive(Clone, Copy)]
pub struct Run {
    pub in_use: InUse,
    pub identity: u64,
    /// With any planning, and without `raced`.
    pub time: Duration,
    pub planning: Duration,
    /// What a rescue's rivals took.
    pub raced: Duration,
    /// What planning takes, even if this run had a cached plan.
    pub cost_of_planning: Duration,
    /// It wrote and sent so few rows that a trial of its plan would take as long.
    pub is_like_a_trial: bool,
    pub has_counted_rows: bool,
    /// The most that its trials may take, because of a timeout.
    pub time_left: Duration,
}

/// A plan for later runs.
pub struct Winner {
    pub plan: Vec<u8>,
    /// What the real run would have taken with it.
    pub time: Duration,
    pub over_displaced: Ratio,
}

impl Timed {
    pub(super) fn ended(time: Duration) -> Self {
        Self { time, is_stopped: false, surcharge: Duration::ZERO }
    }
}
