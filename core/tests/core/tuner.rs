//! The schedule of automatic tuning, on a clock that only its trials move.

use qjoin_core::schedule::gain::Totals;
use qjoin_core::schedule::trials::{Candidate, InUse, Proposal, Proposed, Run, Timed, Trials};
use qjoin_core::schedule::tuner::Tuner;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use std::time::Duration;

const SHARE: f64 = 0.1;
const PLANNING: Duration = Duration::from_micros(300);
const USUAL: usize = 0;

/// A statement whose plans are numbers. Plan 0 is the usual one, and all others are entrants.
struct Statement {
    stock: usize,
    in_use: usize,
    is_pinned: bool,
    /// What each plan takes on this run's values.
    times: Vec<Duration>,
    clock: Duration,
    tuner: Tuner,
    totals: Totals,
    trial_time: Duration,
    /// The plans of all trials.
    tried: Vec<usize>,
}

impl Trials for Statement {
    fn now(&self) -> Duration {
        self.clock
    }

    fn propose(&mut self, candidate: Candidate, _: Duration) -> Proposal {
        let plan = match candidate {
            Candidate::Stock => self.stock,
            Candidate::Usual => USUAL,
            Candidate::Entrant(number) if number + 1 < self.times.len() => number + 1,
            Candidate::Entrant(_) => return Proposal::End,
        };
        self.clock += PLANNING;
        let planning = Timed { time: PLANNING, is_stopped: false, surcharge: Duration::ZERO };
        let (identity, plan) = (plan as u64, vec![plan as u8]);
        Proposal::Plan(Proposed {
            plan,
            identity,
            planning,
            relative_cost: 1.0,
            is_restrained: false,
        })
    }

    fn time(&mut self, plan: Option<&[u8]>, limit: Duration) -> Option<Timed> {
        let plan = plan.map_or(self.in_use, |plan| plan[0].into());
        let time = self.times[plan].min(limit);
        self.tried.push(plan);
        self.clock += time;
        Some(Timed { time, is_stopped: time < self.times[plan], surcharge: Duration::ZERO })
    }
}

impl Statement {
    fn new(stock: usize) -> Self {
        let (times, clock, tuner, totals, trial_time, tried) = Default::default();
        Self {
            stock,
            in_use: USUAL,
            is_pinned: false,
            times,
            clock,
            tuner,
            totals,
            trial_time,
            tried,
        }
    }

    /// One real run, on values for which the plans take these milliseconds, and its turn if one is due.
    fn run(&mut self, times: &[f64]) {
        self.times = times.iter().map(|ms| Duration::from_secs_f64(ms / 1e3)).collect();
        let time = self.times[self.in_use];
        self.totals = Totals { calls: self.totals.calls + 1, time: self.totals.time + time };
        let in_use = match self.in_use {
            _ if self.is_pinned => InUse::Pinned,
            USUAL => InUse::Usual,
            plan if plan == self.stock => InUse::Stock,
            _ => InUse::Remembered,
        };
        let run = Run {
            in_use,
            identity: self.in_use as u64,
            time,
            planning: PLANNING,
            raced: Duration::ZERO,
            cost_of_planning: PLANNING,
            is_like_a_trial: true,
            has_counted_rows: self.tuner.wants_counted_rows(),
            time_left: Duration::MAX,
        };
        let due = self.tuner.due(&run, SHARE);
        if self.totals.time < due.at + time.mul_f64(due.runs) {
            return;
        }
        let mut tuner = std::mem::take(&mut self.tuner);
        self.clock = Duration::ZERO;
        tuner.earn(self.totals.time, SHARE);
        if let Some(winner) = tuner.take_turn(&run, self) {
            tuner.gain.begin_period(self.totals, Some((run.identity, winner.over_displaced)));
            tuner.restart(Some(run.identity));
            self.in_use = winner.plan[0].into();
        }
        self.tuner = tuner;
        self.trial_time += self.clock;
        assert!(
            self.clock <= time.mul_f64(1.25) + Duration::from_millis(1),
            "a run takes at most about twice as long"
        );
        assert!(
            self.trial_time <= self.totals.time.mul_f64(SHARE),
            "trials stay within their share"
        );
    }

    fn repeat(&mut self, runs: usize, times: &[f64]) -> usize {
        (0..runs).for_each(|_| self.run(times));
        self.in_use
    }

    fn stock_ratio(&self) -> f64 {
        self.tuner.gain.over_stock().expect("stock's plan has been measured").value()
    }
}

/// The usual plan takes 100 ms, and fifteen others 300, but for the one that is given.
fn plans_with(plan: usize, ms: f64) -> Vec<f64> {
    (0..16)
        .map(|at| {
            if at == plan {
                ms
            } else if at == USUAL {
                100.0
            } else {
                300.0
            }
        })
        .collect()
}

#[test]
fn a_large_gain_is_found_within_thirty_runs() {
    for plan in 1..8 {
        assert_eq!(Statement::new(15).repeat(30, &plans_with(plan, 5.0)), plan);
    }
}

#[test]
fn a_twofold_gain_is_found_later() {
    assert_eq!(Statement::new(15).repeat(300, &plans_with(2, 45.0)), 2);
}

#[test]
fn stocks_plan_is_back_within_forty_runs_if_it_is_clearly_faster() {
    for ms in [1.0, 20.0, 50.0, 76.0] {
        assert_eq!(Statement::new(15).repeat(40, &plans_with(15, ms)), 15, "at {ms} ms");
    }
}

#[test]
fn a_threefold_loss_is_undone_within_twenty_runs() {
    for ms in [1.0, 20.0, 30.0] {
        assert_eq!(Statement::new(15).repeat(20, &plans_with(15, ms)), 15, "at {ms} ms");
    }
}

#[test]
fn trials_die_down_but_never_end() {
    for stock in [USUAL, 15] {
        let mut statement = Statement::new(stock);
        assert_eq!(statement.repeat(400, &plans_with(15, 95.0)), USUAL);
        assert!(statement.trial_time < statement.totals.time.mul_f64(0.02));
        statement.repeat(5000, &plans_with(15, 95.0));
        assert_eq!(statement.repeat(15_000, &plans_with(15, 20.0)), 15);
    }
}

#[test]
fn one_stall_decides_nothing() {
    for stalled in 0..60 {
        let (mut statement, mut times) = (Statement::new(15), vec![100.0; 16]);
        statement.repeat(stalled, &times);
        times[USUAL] = 5000.0;
        statement.run(&times);
        assert_eq!(statement.repeat(100, &[100.0; 16]), USUAL);
    }
}

#[test]
fn a_plan_that_wins_on_every_other_set_of_values_is_not_taken() {
    let mut statement = Statement::new(USUAL);
    for run in 0..600 {
        statement.run(&[100.0, if run % 2 == 0 { 2.0 } else { 900.0 }]);
        assert_eq!(statement.in_use, USUAL);
    }
    assert!(statement.tried.contains(&1));
}

#[test]
fn a_remembered_plan_that_loses_is_dropped() {
    let mut statement = Statement::new(USUAL);
    assert_eq!(statement.repeat(30, &[100.0, 5.0]), 1);
    assert!(
        statement.stock_ratio() < 0.1
            && statement.tuner.gain.saved(statement.totals).unwrap() > 1.0
    );
    statement.tuner.note_slowdown();
    assert_eq!(statement.repeat(5, &[10.0, 500.0]), USUAL);
}

#[test]
fn a_pin_is_measured_and_stays() {
    let mut statement = Statement { is_pinned: true, ..Statement::new(1) };
    statement.repeat(30, &[100.0, 400.0, 1.0]);
    assert!(statement.stock_ratio() < 0.85 && statement.tuner.gain.over_stock().unwrap().is_bound);
    assert_eq!(statement.repeat(150, &[100.0, 25.0, 1.0]), USUAL);
    assert!((statement.stock_ratio() - 4.0).abs() < 0.01 && !statement.tried.contains(&2));
}

#[test]
fn the_limits_hold_whatever_the_plans_take() {
    for seed in 0..200 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let usual: Vec<_> =
            (0..rng.random_range(2..12)).map(|_| 10f64.powf(rng.random_range(0.5..3.0))).collect();
        let mut statement = Statement::new(rng.random_range(0..usual.len()));
        for _ in 0..200 {
            let size = 10f64.powf(rng.random_range(0.0..1.5));
            statement.run(
                &usual
                    .iter()
                    .map(|ms| ms * size * rng.random_range(0.95..1.05))
                    .collect::<Vec<_>>(),
            );
        }
        assert!(
            usual[statement.in_use] <= usual[USUAL] && !statement.tried.is_empty(),
            "seed {seed}"
        );
    }
}
