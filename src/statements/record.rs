//! What the store knows about a statement, beside its counters.

use pgrx::pg_sys::TimestampTz;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Text is in the server's encoding. A change to these types needs a new `file::FORMAT`.
#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    pub query: Option<Vec<u8>>,
    /// 0 if PostgreSQL has computed none.
    pub query_id: i64,
    pub remembered: Option<Remembered>,
    pub last_race: Option<LastRace>,
    pub rescues: Option<Rescues>,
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
        self.remembered.as_ref().filter(|remembered| !remembered.is_contested)
    }
}
