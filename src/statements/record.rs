//! What the store knows about a statement, beside its counters.

use crate::pg::utils::sql_state::SqlState;
use crate::statements::counters::{Counter, Counters};
use pgrx::pg_sys::TimestampTz;
use qjoin_core::schedule::gain::{Ratio, Totals};
use qjoin_core::schedule::tuner::Tuner;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A longer plan is not remembered.
pub const MOST_PLAN: usize = 4096;

/// Text is in the server's encoding. A change to these types needs a new `file::FORMAT`.
#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// It is only ever shown, and never parsed.
    pub query: Option<Vec<u8>>,
    /// A pin keeps this beside the text.
    pub search_path: Vec<u8>,
    /// 0 if PostgreSQL has computed none.
    pub query_id: i64,
    pub remembered: Option<Remembered>,
    /// What the statement has failed with under qjoin's plan. From then on it gets stock's.
    pub error: Option<SqlState>,
    pub last_race: Option<LastRace>,
    pub rescues: Option<Rescues>,
    /// It counts the changes of the plan in use.
    pub period: u32,
    pub tuner: Tuner,
    /// The plan that qjoin's search has found for its first run.
    pub usual_plan: Option<Vec<u8>>,
    /// Why the statement gets no trials.
    pub obstacle: Option<Vec<u8>>,
}

/// A plan that has beaten the usual one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Remembered {
    /// In the form that a pin takes.
    pub plan: Vec<u8>,
    /// What it took when it won.
    pub time: Duration,
    /// The usual plan has won on other inputs. So runs start with that, and this is its first rival.
    pub is_contested: bool,
    /// Otherwise it has won a rescue.
    pub is_from_trials: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LastRace {
    pub at: TimestampTz,
    /// What the plan took that later runs start with.
    pub time: Duration,
}

/// For `qjoin.rescues`. All but the count are about the last one.
#[derive(Serialize, Deserialize)]
pub struct Rescues {
    pub count: i64,
    pub at: TimestampTz,
    pub abandoned_ms: f64,
    pub run_ms: f64,
    pub plan: Option<Vec<u8>>,
}

impl Record {
    pub fn plan_in_use(&self) -> Option<&Remembered> {
        self.remembered
            .as_ref()
            .filter(|remembered| !remembered.is_contested && self.error.is_none())
    }

    /// The plan in use has changed. `unbooked` is the time of a run with the old one that is not yet in
    /// the counters. For `over_displaced` and `loser`, see [`Tuner`] and its gain.
    pub fn begin_period(
        &mut self,
        counters: Counters,
        unbooked: Duration,
        over_displaced: Option<(u64, Ratio)>,
        loser: Option<u64>,
    ) {
        self.period = self.period.wrapping_add(1);
        let Totals { calls, time } = counters.totals();
        let totals =
            Totals { calls: calls + u64::from(!unbooked.is_zero()), time: time + unbooked };
        self.tuner.gain.begin_period(totals, over_displaced);
        self.tuner.restart(loser);
        counters.set_time(Counter::Pace, self.plan_in_use().map_or(Duration::ZERO, |own| own.time));
        for own in [Counter::DueAt, Counter::DueRuns, Counter::SlowAbove, Counter::Cancels] {
            counters.set(own, 0);
        }
    }

    /// The usual plan has beaten the remembered one, whose identity is `loser`.
    pub fn go_back_to_usual(&mut self, counters: Counters, loser: u64) {
        if let Some(remembered) = &mut self.remembered {
            remembered.is_contested = true;
        }
        self.begin_period(counters, Duration::ZERO, None, Some(loser));
    }
}
