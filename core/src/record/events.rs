//! What runs, trials and rescues report to a statement's record, and what they get back.

use crate::record::comparison::Wait;
use crate::record::history::{Change, GivenPlan};
use crate::record::remembered::Remembered;
use crate::record::search::{Turn, TurnReport};
use crate::schedule::check::Check;
use std::time::Duration;

/// Microseconds, as PostgreSQL's `TimestampTz` counts them.
pub type Timestamp = i64;

#[derive(Clone)]
pub enum Event {
    /// A run is about to start with a plan that is new to the record.
    Planned(GivenPlan),
    /// A run that `qjoin.stock_share` has not left to PostgreSQL has given its rows, or was cancelled.
    Ran(RunReport),
    /// The same for a run that it has left to PostgreSQL, after this time.
    StockRan(Duration),
    /// A run's executor has ended, and has more to say.
    Closed(Closing),
    /// A run has raised an error with this SQLSTATE, which another plan might not have raised.
    Failed([u8; 5]),

    /// A run of the remembered plan has ended in some other way after this time, as by a deadlock or with its
    /// session. `period` is the record's when it began.
    BrokenOff { time: Duration, period: u32 },

    /// The remembered plan cannot be planned any more, as after an index has been dropped.
    Misfit,
    /// A table has grown or shrunk by much since the remembered plan has won.
    TablesChanged,
    /// A run has spent this time on planning the remembered plan, whose cost was then too high for it.
    PlannedInVain(Duration),

    /// Another plan has answered for one that had run away.
    Rescued(RescueReport),
    /// A race has ended without a winner, and the first plan has taken this time.
    RacedInVain(Duration),

    /// The last runs were cancelled, so a run offers its values for trials before it starts.
    AboutToRetry { planning: Duration },
    /// The trials of a [`Turn`] are over.
    TurnEnded(TurnReport),
}

#[derive(Clone)]
pub struct RunReport {
    /// With its planning and any race.
    pub time: Duration,
    /// What one planning takes, even if this run had a cached plan.
    pub planning: Duration,
    pub ending: Ending,
    /// As in [`GivenPlan`]. `None` unless the search has found its plan.
    pub searched_shape: Option<u64>,
    /// The record's `period` when the run began.
    pub period: u32,
    pub had_remembered_plan: bool,
    pub check: Option<Check>,
    pub trials: TrialsOffer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Its caller has read all rows, or as many as the last time.
    Finished,
    /// Its caller has closed a cursor early, at a point where no trial can run.
    LeftEarly,
    /// It was cancelled while its plan ran, by a user or by a timeout.
    Cancelled,
    /// EXPLAIN ANALYZE has slowed it down, or another plan has answered. So its time says nothing of its plan.
    Distorted,
}

/// Whether trials may follow a run.
#[derive(Clone)]
pub enum TrialsOffer {
    Allowed {
        /// `qjoin.auto_tune_share`.
        share: f64,
        /// Whether its counts of rows or its time suggest that a better plan exists. `None` if it has
        /// counted no rows.
        has_evidence: Option<bool>,
    },
    /// They may not, for this reason, which the view shows.
    Refused(Vec<u8>),
}

#[derive(Clone, Copy)]
pub struct Closing {
    /// The time since the run has been reported.
    pub further_time: Duration,
    /// How many rows its caller has read, or 0 if that was all.
    pub rows_read: u64,
    /// The record's `period` when the run began.
    pub period: u32,
    /// `None` unless chance has chosen its side.
    pub wait: Option<Wait>,
}

#[derive(Clone)]
pub struct RescueReport {
    /// How long the statement had run when the winner started.
    pub abandoned: Duration,
    /// What the winner took.
    pub time: Duration,
    pub had_remembered_plan: bool,
    pub winner: RescueWinner,
}

#[derive(Clone)]
pub enum RescueWinner {
    UsualPlan,
    Other(Box<Remembered>),
    /// Its join order alone would not give its speed back.
    Unrepeatable,
    /// `qjoin.debug_rescue` has forced the rescue, so it proves nothing. It has the winner's plan.
    Forced(Option<Vec<u8>>),
}

/// What the backend has to do after an event.
#[derive(Default)]
pub struct Answer {
    /// The statement's plan has changed, which is to be logged.
    pub change: Option<Change>,
    /// After a change, the new plan.
    pub plan: Option<Vec<u8>>,
    /// This run's backend is to take a turn of trials.
    pub turn: Option<Turn>,
}
