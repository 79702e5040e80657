//! The schedule of `qjoin.tune`, on a clock that only its trials move.

use qjoin_core::schedule::budget::{TrialsForPin, search};
use qjoin_core::schedule::trials::{Contender, Proposal, Proposed, Timed, Trials};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use std::time::Duration;

const BUDGET: Duration = Duration::from_secs(60);
const PLANNING: Duration = Duration::from_micros(300);
const ENDLESS: f64 = 1e9;

/// A statement whose plans are numbers. Plan 0 is the current one, and all others are entrants.
#[derive(Default)]
struct Statement {
    times: Vec<Duration>,
    in_use: usize,
    clock: Duration,
    /// The plans of all trials.
    tried: Vec<usize>,
    /// The trial of this number takes ten times as long.
    stalled: Option<usize>,
    /// This plan loses on one set of values.
    uneven: Option<usize>,
    /// The last plan is an entrant only against this one.
    has_last_as_neighbour: Option<usize>,
}

impl Statement {
    fn with_milliseconds(times: &[f64]) -> Self {
        let times = times.iter().map(|ms| Duration::from_secs_f64(ms / 1e3)).collect();
        Self { times, ..Self::default() }
    }

    fn winner(&mut self) -> usize {
        search(BUDGET, self);
        assert!(self.clock <= BUDGET + PLANNING, "it keeps to its budget");
        self.in_use
    }

    fn trials_of(&self, plan: usize) -> usize {
        self.tried.iter().filter(|&&tried| tried == plan).count()
    }
}

impl Trials for Statement {
    fn now(&self) -> Duration {
        self.clock
    }

    fn propose(&mut self, entrant: usize, _: Duration) -> Proposal {
        let plan = entrant + 1;
        let lacks_last = self.has_last_as_neighbour.is_some_and(|holder| holder != self.in_use);
        if plan + usize::from(lacks_last) >= self.times.len() {
            return Proposal::End;
        }
        self.clock += PLANNING;
        let identity = plan as u64;
        Proposal::Plan(Proposed { plan: vec![plan as u8], identity, relative_cost: 100.0 })
    }

    fn time(&mut self, contender: Contender, limit: Duration) -> Option<Timed> {
        let plan = match contender {
            Contender::InUse => self.in_use,
            Contender::Usual => 0,
            Contender::Proposed(plan) => usize::from(plan[0]),
        };
        let slowdown = if self.stalled == Some(self.tried.len()) { 10 } else { 1 };
        let needed = self.times[plan] * slowdown;
        let time = needed.min(limit);
        self.tried.push(plan);
        self.clock += time;
        Some(Timed { time, is_stopped: time < needed })
    }
}

impl TrialsForPin for Statement {
    fn identity_in_use(&self) -> u64 {
        self.in_use as u64
    }

    fn wins_on_every_set(&mut self, plan: &[u8]) -> bool {
        self.uneven != Some(usize::from(plan[0]))
    }

    fn put_in_use(&mut self, plan: &[u8]) {
        self.in_use = usize::from(plan[0]);
    }
}

#[test]
fn a_clear_gain_wins_without_a_surcharge_and_a_smaller_one_does_not() {
    assert_eq!(Statement::with_milliseconds(&[100.0, 300.0, 84.0]).winner(), 2);
    assert_eq!(Statement::with_milliseconds(&[100.0, 300.0, 86.0]).winner(), 0);
    assert_eq!(Statement::with_milliseconds(&[0.5, 0.1]).winner(), 0);
}

#[test]
fn the_search_goes_on_from_a_winner_and_tries_no_loser_again() {
    let mut statement = Statement::with_milliseconds(&[100.0, 300.0, 50.0, 70.0, 5.0]);
    statement.has_last_as_neighbour = Some(2);
    assert_eq!(statement.winner(), 4);
    assert_eq!([statement.trials_of(1), statement.trials_of(3)], [1, 1]);
    assert!(statement.clock < Duration::from_secs(2), "it ends long before its budget");
}

#[test]
fn a_current_plan_that_never_ends_is_beaten_by_one_that_takes_a_tenth_of_the_budget() {
    for ms in [1.0, 590.0, 2000.0, 6000.0] {
        let mut times = [ENDLESS; 16];
        times[1] = ms;
        assert_eq!(Statement::with_milliseconds(&times).winner(), 1, "at {ms} ms");
    }
}

#[test]
fn it_ends_with_its_budget_if_no_plan_does() {
    assert_eq!(Statement::with_milliseconds(&[ENDLESS; 200]).winner(), 0);
}

#[test]
fn a_plan_that_loses_on_one_set_has_no_bouts_and_leaves_the_win_to_another() {
    let mut statement = Statement::with_milliseconds(&[100.0, 5.0, 50.0]);
    statement.uneven = Some(1);
    assert_eq!(statement.winner(), 2);
    assert_eq!(statement.trials_of(1), 1);
}

#[test]
fn one_stall_makes_no_winner() {
    for stalled in 0..12 {
        let mut statement = Statement::with_milliseconds(&[100.0; 6]);
        statement.stalled = Some(stalled);
        assert_eq!(statement.winner(), 0);
    }
}

#[test]
fn no_plan_is_clearly_faster_than_the_one_that_it_ends_with() {
    for seed in 0..200 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let plans = rng.random_range(2..30);
        let times: Vec<_> = (0..plans).map(|_| 10f64.powf(rng.random_range(1.0..3.0))).collect();
        let winner = Statement::with_milliseconds(&times).winner();
        assert!(times.iter().all(|&time| time > 0.85 * times[winner]), "seed {seed}");
    }
}
