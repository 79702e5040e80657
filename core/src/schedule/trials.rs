//! What the schedules know about a real run, and how they ask for trials on its values.

use std::time::Duration;

/// Runs plans on the values of one real run, and throws their rows away.
pub trait Trials {
    /// The time that these trials have taken so far.
    fn now(&self) -> Duration;
    /// Plans the entrant of this number. Entrant 0 is planned from the rows that the real run has counted.
    fn propose(&mut self, entrant: usize, limit: Duration) -> Proposal;
    /// Plans and runs a plan for up to `limit`. `None` if that fails.
    fn time(&mut self, plan: Contender, limit: Duration) -> Option<Timed>;
}

/// The plan of a trial.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contender<'a> {
    /// The one that the real run had.
    InUse,
    /// The one that the statement gets if none is remembered.
    Usual,
    /// One from [`Trials::propose`].
    Proposed(&'a [u8]),
}

pub enum Proposal {
    Plan(Proposed),
    /// The entrant does not apply to this statement, or its planning has failed or passed its limit.
    None,
    /// There is no entrant of that number, or of any higher one.
    End,
}

pub struct Proposed {
    /// In the form that a pin takes.
    pub plan: Vec<u8>,
    /// The same for two plans that run alike.
    pub identity: u64,
    /// Its estimated cost over that of the plan in use.
    pub relative_cost: f64,
}

/// What a real run with a plan would take, without writing or sending its rows. So it has the planning that
/// such a run would pay for, and no other.
#[derive(Clone, Copy, Debug)]
pub struct Timed {
    pub time: Duration,
    /// It has met its limit, so the true time is longer.
    pub is_stopped: bool,
}

/// The real run whose values the trials use.
#[derive(Clone, Copy)]
pub struct Run {
    /// That of its plan, as in [`Proposed`].
    pub identity: u64,
    pub has_remembered_plan: bool,
    /// With any planning, and without `raced`.
    pub time: Duration,
    /// What a rescue's rivals have taken in vain.
    pub raced: Duration,
    /// What one planning takes, even if this run had a cached plan.
    pub planning: Duration,
    pub has_counted_rows: bool,
    /// The most that its trials may take, because of a timeout.
    pub time_left: Duration,
}
