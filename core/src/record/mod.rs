//! All that qjoin knows about one role's statement, as one state machine.
//!
//! Runs, trials and rescues report an [`Event`] to [`Record::report`], which is the only writer. It reads no
//! clock and calls no server, so a test can drive it through any order of events.
//!
//! | From | Event | To |
//! |---|---|---|
//! | `Usual`, `Remembered` | A plan wins its trials, or a rescue | `Remembered` |
//! | `Remembered` | The usual plan wins a check, or a rescue | `Contested` |
//! | `Remembered` | A run takes far longer than the proof, and no check clears the plan | `Contested` |
//! | `Remembered` | Its caller leaves a run before its check | `Contested` |
//! | `Remembered` | Any other run is cancelled, or the plan does not fit, or is planned in vain | `Usual` |
//! | `Remembered` | A table grows or shrinks by much | `Usual` |
//! | Any | A run fails in a way that a plan can cause | `Failed` |
//! | Any | A pin comes, changes or goes | `Usual` |

pub mod comparison;
pub mod events;
pub mod history;
pub mod remembered;
pub mod search;

use crate::schedule::check::{Finding, WITH_CHECKS};
use crate::schedule::win::{Direction, is_win};
use comparison::Comparison;
use events::{
    Answer, Closing, Ending, Event, RescueReport, RescueWinner, RunReport, Timestamp, TrialsOffer,
};
use history::{Change, GivenPlan, Planned, Reason};
use remembered::Remembered;
use search::{Call, Search, Turn, TurnReport};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The plan that means PostgreSQL's own.
pub const STOCK: &[u8] = b"stock";

/// The pace moves by one part in this many towards each run's time, so one odd run does not upset it.
const PACE_INERTIA: u32 = 8;
/// After this many cancelled runs in a row, trials come before the run, which may never reach its end.
const LEAST_CANCELS: u32 = 2;
/// For an hour after a race, there is no other until a run takes this many times as long as its winner.
const PATIENCE: u32 = 3;
const HOUR: Timestamp = 3_600_000_000;

/// Which plan the statement's runs start with.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum State {
    /// The planner's, which is that of a pin if there is one.
    #[default]
    Usual,
    /// This one, on runs that are like its proof and can be checked.
    Remembered(Remembered),
    /// The planner's. The best plan has turned out to depend on values that the planner cannot tell apart, so
    /// no other is remembered. The one that was is still the first rival in a rescue.
    Contested(Remembered, Reason),
    /// Stock PostgreSQL's, because a run has failed with this SQLSTATE under another.
    Failed([u8; 5]),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub calls: u64,
    /// Those of the calls that `qjoin.stock_share` has left to PostgreSQL.
    pub stock_calls: u64,
    /// Of all calls, with their planning and rescues.
    pub time: Duration,
    /// Of all trials and checks.
    pub trial_time: Duration,
    pub last_run_at: Timestamp,
}

/// What the last runs were like, of those that qjoin has planned.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recent {
    /// A moving mean of their times. It is zero before the first run of a plan.
    pub pace: Duration,
    /// How many in a row were cancelled.
    cancels: u32,
    /// How many rows the last caller has read, or 0 if that was all.
    pub rows_read: u64,
    /// Why the last one could have no trials.
    pub refusal: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct LastRace {
    at: Timestamp,
    /// What the plan took that later runs start with.
    time: Duration,
}

/// For `qjoin.rescues`. All but the count are about the last one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rescues {
    pub count: u64,
    pub at: Timestamp,
    pub abandoned: Duration,
    pub time: Duration,
    pub plan: Option<Vec<u8>>,
}

/// Text is in the server's encoding.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub state: State,
    /// It counts the changes of state, so that a report about an earlier plan can be told apart.
    pub period: u32,
    pub planned: Planned,
    pub last_change: Option<Change>,
    pub totals: Totals,
    pub recent: Recent,
    pub comparison: Comparison,
    pub search: Search,
    last_race: Option<LastRace>,
    pub rescues: Option<Rescues>,
}

/// What a record tells.
impl Record {
    /// For a statement whose first run is about to start.
    pub fn new(now: Timestamp) -> Self {
        Self { totals: Totals { last_run_at: now, ..Totals::default() }, ..Self::default() }
    }

    /// The plan that runs start with, in the form that a pin takes.
    pub fn plan(&self) -> Option<&[u8]> {
        match &self.state {
            State::Remembered(remembered) => Some(&remembered.plan),
            State::Failed(_) => Some(STOCK),
            State::Usual | State::Contested(..) => self.planned.text(),
        }
    }

    /// Whether the next run should count its rows, if trials may follow it.
    pub fn wants_counted_rows(&self, planning: Duration, share: f64) -> bool {
        let next = Call { number: self.totals.calls + 1, ..self.call(self.recent.pace, planning) };
        self.may_learn() && self.search.wants_counted_rows(&next, share)
    }

    /// What the last runs took, if they were all cancelled.
    pub fn time_until_cancel(&self) -> Option<Duration> {
        if self.recent.cancels >= LEAST_CANCELS { Some(self.recent.pace) } else { None }
    }

    /// How long a plan may run before evidence against it counts, going by earlier races.
    pub fn patience(&self, now: Timestamp) -> Duration {
        match self.last_race {
            Some(race) if race.at > now - HOUR => race.time * PATIENCE,
            _ => Duration::ZERO,
        }
    }

    pub fn has_had_a_race(&self) -> bool {
        self.last_race.is_some() || self.rescues.is_some()
    }

    /// Whether a new plan may be remembered.
    fn may_learn(&self) -> bool {
        self.planned.pin.is_none() && matches!(self.state, State::Usual | State::Remembered(_))
    }

    fn call(&self, time: Duration, planning: Duration) -> Call {
        Call { number: self.totals.calls, time, planning, pace: self.recent.pace }
    }
}

/// How a record changes. A function that returns a reason has changed the plan.
impl Record {
    pub fn report(&mut self, event: Event, now: Timestamp) -> Answer {
        let previous_plan = self.plan().map(<[u8]>::to_vec);
        let mut turn = None;
        let reason = match event {
            Event::Planned(given) => self.on_given_plan(given),
            Event::Ran(run) => self.on_run(run, now, &mut turn),
            Event::StockRan(time) => {
                self.count_call(time, now);
                self.totals.stock_calls += 1;
                None
            }
            Event::Closed(closing) => {
                self.on_close(closing);
                None
            }
            Event::Failed(code) => self.on_failure(code),
            Event::BrokenOff { time, period } => self.on_broken_off(time, period),
            Event::Misfit => self.drop_plan(Reason::Misfit),
            Event::TablesChanged => self.drop_plan(Reason::TablesChanged),
            Event::PlannedInVain(planning) => self.on_planned_in_vain(planning),
            Event::Rescued(rescue) => self.on_rescue(rescue, now),
            Event::RacedInVain(time) => {
                self.last_race = Some(LastRace { at: now, time });
                None
            }
            Event::AboutToRetry { planning } => {
                turn = self.claim_turn(self.recent.pace, planning);
                None
            }
            Event::TurnEnded(report) => self.on_turn_ended(report),
        };

        let Some(reason) = reason else { return Answer { turn, ..Answer::default() } };
        self.last_change = Some(Change { at: now, previous_plan, reason });
        Answer { change: self.last_change.clone(), plan: self.plan().map(<[u8]>::to_vec), turn }
    }

    /// Enters a state, and forgets what was known about the plan before it.
    fn enter(&mut self, state: State, reason: Reason) -> Option<Reason> {
        self.state = state;
        self.period = self.period.wrapping_add(1);
        self.recent.pace = Duration::ZERO;
        self.recent.cancels = 0;
        self.last_race = None;
        self.comparison.start_afresh();
        self.search.start_afresh();
        Some(reason)
    }

    /// Goes back to the usual plan. Any plan may win again.
    fn drop_plan(&mut self, reason: Reason) -> Option<Reason> {
        match self.state {
            State::Remembered(_) => self.enter(State::Usual, reason),
            _ => None,
        }
    }

    /// Goes back to the usual plan, and stays there.
    fn contest_plan(&mut self, reason: Reason) -> Option<Reason> {
        let State::Remembered(remembered) = &self.state else { return None };
        self.enter(State::Contested(remembered.clone(), reason), reason)
    }

    fn count_call(&mut self, time: Duration, now: Timestamp) {
        self.totals.calls += 1;
        self.totals.time += time;
        self.totals.last_run_at = now;
    }

    fn on_run(
        &mut self,
        run: RunReport,
        now: Timestamp,
        turn: &mut Option<Turn>,
    ) -> Option<Reason> {
        self.count_call(run.time, now);
        self.totals.trial_time += run.check.map_or(Duration::ZERO, |check| check.spent);
        if let Some(shape) = run.searched_shape {
            self.planned.note_shape(shape);
        }
        self.recent.refusal = match &run.trials {
            TrialsOffer::Refused(reason) => Some(reason.clone()),
            TrialsOffer::Allowed { .. } => None,
        };
        // A run of an earlier plan says nothing about the present one.
        if run.period != self.period {
            return None;
        }
        if run.had_remembered_plan
            && let Some(reason) = self.on_run_of_remembered_plan(&run)
        {
            return Some(reason);
        }

        if run.ending == Ending::Distorted {
            return None;
        }

        let is_cancelled = run.ending == Ending::Cancelled;
        let was_retried = self.time_until_cancel().is_some();
        self.note_pace(run.time, is_cancelled);
        if let TrialsOffer::Allowed { share, has_evidence } = run.trials {
            // Nothing speaks against a plan more than that it never ends.
            let has_evidence = self.time_until_cancel().map(|_| true).or(has_evidence);
            self.search.note_run(&self.call(run.time, run.planning), share, has_evidence);
            if run.ending == Ending::Finished && !was_retried {
                *turn = self.claim_turn(run.time, run.planning);
            }
        }
        None
    }

    fn on_given_plan(&mut self, given: GivenPlan) -> Option<Reason> {
        match (self.planned.note_plan(given)?, &self.state) {
            (reason @ (Reason::Pinned | Reason::Unpinned), _) => self.enter(State::Usual, reason),
            // Runs go on as they were, with the plan that the planner finds for each.
            (reason, State::Usual | State::Contested(..)) => {
                self.comparison.start_afresh();
                Some(reason)
            }
            (_, State::Remembered(_) | State::Failed(_)) => None,
        }
    }

    fn on_run_of_remembered_plan(&mut self, run: &RunReport) -> Option<Reason> {
        let State::Remembered(remembered) = &mut self.state else { return None };
        let finding = run.check.map_or(Finding::Unknown, |check| check.finding);
        let is_unproved = remembered.is_far_longer(run.time) && finding != Finding::PlanHolds;
        let needed_check = remembered.check_after(run.time, run.planning).is_some();
        match run.ending {
            _ if finding == Finding::UsualPlanWins => self.contest_plan(Reason::UsualPlanWon),
            Ending::Distorted => None,
            Ending::Cancelled if is_unproved => self.contest_plan(Reason::Cancelled),
            Ending::Cancelled => self.drop_plan(Reason::Cancelled),
            Ending::LeftEarly if needed_check => self.contest_plan(Reason::LeftEarly),
            _ if is_unproved => self.contest_plan(Reason::UnprovedRun),
            _ => {
                remembered.note_run(run.time, run.check);
                None
            }
        }
    }

    fn note_pace(&mut self, time: Duration, is_cancelled: bool) {
        let recent = &mut self.recent;
        if is_cancelled || recent.pace.is_zero() {
            recent.pace = time;
        } else {
            recent.pace = (recent.pace * (PACE_INERTIA - 1) + time) / PACE_INERTIA;
        }
        recent.cancels = if is_cancelled { recent.cancels.saturating_add(1) } else { 0 };
    }

    fn on_close(&mut self, closing: Closing) {
        self.totals.time += closing.further_time;
        self.recent.rows_read = closing.rows_read;
        if let Some(wait) = closing.wait {
            self.comparison.add(wait, closing.period == self.period);
        }
    }

    fn on_failure(&mut self, code: [u8; 5]) -> Option<Reason> {
        match self.state {
            State::Failed(_) => None,
            _ => self.enter(State::Failed(code), Reason::Failed(code)),
        }
    }

    fn on_broken_off(&mut self, time: Duration, period: u32) -> Option<Reason> {
        let State::Remembered(remembered) = &self.state else { return None };
        let is_unproved = period == self.period && remembered.is_far_longer(time);
        if is_unproved { self.contest_plan(Reason::UnprovedRun) } else { None }
    }

    fn on_planned_in_vain(&mut self, planning: Duration) -> Option<Reason> {
        let State::Remembered(remembered) = &mut self.state else { return None };
        let costs_too_much = remembered.note_planned_in_vain(planning);
        if costs_too_much { self.drop_plan(Reason::PlannedInVain) } else { None }
    }

    fn on_rescue(&mut self, rescue: RescueReport, now: Timestamp) -> Option<Reason> {
        let RescueReport { abandoned, time, had_remembered_plan, winner } = rescue;
        let plan = match &winner {
            RescueWinner::Other(winner) => Some(winner.plan.clone()),
            RescueWinner::Forced(plan) => plan.clone(),
            RescueWinner::UsualPlan | RescueWinner::Unrepeatable => None,
        };
        let count = self.rescues.as_ref().map_or(0, |rescues| rescues.count) + 1;
        self.rescues = Some(Rescues { count, at: now, abandoned, time, plan });

        let was_too_slow = match &self.state {
            State::Remembered(remembered) => {
                had_remembered_plan && remembered.is_far_longer(abandoned + time)
            }
            _ => false,
        };
        // Without the winner, the next run would wait for this race again.
        let is_worth_keeping = is_win(time.mul_f64(WITH_CHECKS), abandoned + time, Direction::Away);
        match winner {
            RescueWinner::Forced(_) => None,
            RescueWinner::UsualPlan if had_remembered_plan => {
                self.contest_plan(Reason::UsualPlanWon)
            }
            _ if was_too_slow => self.contest_plan(Reason::NeededRescue),
            RescueWinner::Other(winner) if is_worth_keeping && self.may_learn() => {
                let reason = self.remember(*winner, Reason::WonRescue);
                self.last_race = Some(LastRace { at: now, time });
                reason
            }
            _ => None,
        }
    }

    /// The same plan may win again on a run that was too unlike its first proof to get it.
    fn remember(&mut self, winner: Remembered, reason: Reason) -> Option<Reason> {
        match &mut self.state {
            State::Remembered(before) if before.plan == winner.plan => {
                *before = winner;
                None
            }
            _ => self.enter(State::Remembered(winner), reason),
        }
    }

    fn claim_turn(&mut self, time: Duration, planning: Duration) -> Option<Turn> {
        if !self.may_learn() {
            return None;
        }
        self.search.claim_turn(&self.call(time, planning), self.period)
    }

    fn on_turn_ended(&mut self, report: TurnReport) -> Option<Reason> {
        self.totals.trial_time += report.spent;
        if report.period != self.period {
            self.search.end_turn(None, report.charged);
            return None;
        }
        self.search.end_turn(Some(report.tuner), report.charged);
        self.remember(*report.winner?, Reason::WonTrials)
    }
}
