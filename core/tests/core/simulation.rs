//! A statement whose runs report to its record as a backend's do, on a clock that only its trials move.

use qjoin_core::record::events::{Ending, Event, RunReport, TrialsOffer};
use qjoin_core::record::history::Reason;
use qjoin_core::record::remembered::{Proof, Remembered, Scale};
use qjoin_core::record::search::Turn;
use qjoin_core::record::{Record, State};
use qjoin_core::schedule::check::check;
use qjoin_core::schedule::trials::{Contender, Proposal, Proposed, Run, Timed, Trials};
use std::time::Duration;

pub const SHARE: f64 = 0.1;
pub const PLANNING: Duration = Duration::from_micros(100);
pub const USUAL: usize = 0;

pub fn ms(count: f64) -> Duration {
    Duration::from_secs_f64(count / 1e3)
}

pub fn remembered(plan: usize, time: Duration, displaced_time: Duration) -> Remembered {
    let scale = Scale { tables: Vec::new(), usual_cost: 1.0, own_cost: 1.0, is_for_cursor: false };
    Remembered::new(vec![plan as u8], Proof::Trials, scale, time, displaced_time)
}

/// Its plans are numbers. Plan 0 is the usual one, and all others are entrants.
pub struct Statement {
    pub record: Record,
    pub has_evidence: bool,
    /// Why its plan has changed, each time.
    pub changes: Vec<Reason>,
    /// The time of all trials and checks.
    pub clock: Duration,
    /// What each plan takes on this run's values.
    times: Vec<Duration>,
}

impl Trials for Statement {
    fn now(&self) -> Duration {
        self.clock
    }

    fn propose(&mut self, entrant: usize, _: Duration) -> Proposal {
        let plan = entrant + 1;
        if plan >= self.times.len() {
            return Proposal::End;
        }
        self.clock += PLANNING;
        Proposal::Plan(Proposed {
            plan: vec![plan as u8],
            identity: plan as u64,
            relative_cost: 1.0,
        })
    }

    fn time(&mut self, contender: Contender, limit: Duration) -> Option<Timed> {
        let plan = match contender {
            Contender::InUse => self.in_use(),
            Contender::Usual => USUAL,
            Contender::Proposed(plan) => plan[0].into(),
        };
        let time = self.times[plan].min(limit);
        self.clock += time;
        Some(Timed { time, is_stopped: time < self.times[plan] })
    }
}

impl Statement {
    pub fn new() -> Self {
        Self {
            record: Record::default(),
            has_evidence: true,
            changes: Vec::new(),
            clock: Duration::ZERO,
            times: Vec::new(),
        }
    }

    pub fn in_use(&self) -> usize {
        match &self.record.state {
            State::Remembered(remembered) => remembered.plan[0].into(),
            _ => USUAL,
        }
    }

    pub fn report(&mut self, event: Event) -> Option<Turn> {
        let answer = self.record.report(event, 0);
        self.changes.extend(answer.change.map(|change| change.reason));
        answer.turn
    }

    /// Runs on values for which the plans take these times in ms. Returns the run's own time.
    pub fn run(&mut self, times: &[f64]) -> Duration {
        self.run_until(times, ms(times[self.in_use()]), Ending::Finished)
    }

    /// The same for a run that ends after `time`, whatever its plan needs.
    pub fn run_until(&mut self, times: &[f64], time: Duration, ending: Ending) -> Duration {
        self.times = times.iter().copied().map(ms).collect();
        let run = Run {
            identity: self.in_use() as u64,
            has_remembered_plan: self.in_use() != USUAL,
            time,
            raced: Duration::ZERO,
            planning: PLANNING,
            has_counted_rows: self.record.wants_counted_rows(PLANNING, SHARE),
            time_left: Duration::MAX,
        };
        let depth = match &self.record.state {
            State::Remembered(plan) if ending == Ending::Finished => {
                plan.check_after(time, PLANNING)
            }
            _ => None,
        };
        let report = RunReport {
            time,
            planning: PLANNING,
            ending,
            searched_shape: None,
            period: self.record.period,
            had_remembered_plan: run.has_remembered_plan,
            check: depth.map(|depth| check(depth, &run, self)),
            trials: TrialsOffer::Allowed {
                share: SHARE,
                has_evidence: run.has_counted_rows.then_some(self.has_evidence),
            },
        };
        if let Some(turn) = self.report(Event::Ran(report)) {
            let report = turn.take(&run, self, |winner| {
                Some(remembered(winner.plan[0].into(), winner.time, winner.displaced_time))
            });
            self.report(Event::TurnEnded(report));
        }
        time
    }

    pub fn repeat(&mut self, runs: usize, times: &[f64]) {
        for _ in 0..runs {
            self.run(times);
        }
    }
}
