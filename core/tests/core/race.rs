//! The schedule of a rescue, on a clock that the test sets.

use crate::simulation::ms;
use qjoin_core::schedule::race::{Evidence, Forecast, Planned, Race, Track, Turn, Verdict};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use std::ops::Range;
use std::time::Duration;

const PLANNING: Duration = Duration::from_micros(400);
const RUNAWAY: Evidence = Evidence { overrun: 1000.0, waste: 0.5 };
const HEALTHY: Evidence = Evidence { overrun: 1.0, waste: 0.0 };

#[derive(Clone)]
struct Simulated {
    clock: Duration,
    evidence: Evidence,
    patience: Duration,
    /// Each rival's forecast and true time.
    rivals: Vec<[Duration; 2]>,
    /// What planning takes for the first rivals. For the others it is `PLANNING`.
    slow_plannings: Vec<Duration>,
    is_counting: bool,
    /// The first plan's time while rows were counted.
    counted: Duration,
}

impl Track for Simulated {
    fn now(&self) -> Duration {
        self.clock
    }

    fn count_rows(&mut self, is_on: bool) {
        self.is_counting = is_on;
    }

    fn evidence(&mut self, _: Duration) -> Evidence {
        self.evidence
    }

    fn patience(&mut self) -> Duration {
        self.patience
    }

    fn queue_rivals(&mut self, is_first_time: bool) -> Range<usize> {
        if is_first_time { 0..self.rivals.len() } else { 0..0 }
    }

    fn plan(&mut self, way: usize, limit: Duration) -> Planned {
        let needed = self.slow_plannings.get(way).copied().unwrap_or(PLANNING);
        self.clock += needed.min(limit);
        if needed > limit {
            return Planned::Stopped;
        }
        Planned::Done(Forecast {
            rival: Some(way),
            time: self.rivals[way][0],
            is_best_informed: false,
        })
    }

    fn run(&mut self, rival: usize, limit: Duration) -> Turn {
        let time = self.rivals[rival][1];
        self.clock += time.min(limit);
        if time <= limit { Turn::Won } else { Turn::Stopped { has_run_away: false } }
    }
}

impl Simulated {
    fn new(evidence: Evidence, rivals: &[[f64; 2]]) -> Self {
        Self {
            clock: Duration::ZERO,
            evidence,
            patience: Duration::ZERO,
            rivals: rivals.iter().map(|rival| rival.map(ms)).collect(),
            slow_plannings: Vec::new(),
            is_counting: false,
            counted: Duration::ZERO,
        }
    }

    /// Runs a first plan that takes `first`, and returns the rival that has answered, if any.
    fn race(&mut self, first: Duration) -> Option<usize> {
        let mut race = Race::new(PLANNING);
        let (mut left, mut step) = (first, race.first_look());
        loop {
            step = step.min(left);
            (self.clock, left) = (self.clock + step, left - step);
            self.counted += step * self.is_counting.into();
            if left.is_zero() {
                return None;
            }
            match race.look(self) {
                Verdict::LookAgainAfter(next) => step = next,
                Verdict::Won { rival, .. } => return Some(rival),
            }
        }
    }
}

#[test]
fn a_healthy_run_meets_no_rival_and_is_seldom_counted() {
    let mut track = Simulated::new(HEALTHY, &[[1.0, 1.0]]);
    assert_eq!(track.race(ms(5000.0)), None);
    assert!(track.clock == ms(5000.0) && track.counted < ms(1500.0));
}

#[test]
fn a_runaway_is_answered_within_a_few_times_the_winners_time() {
    for time in [2.0, 20.0, 200.0] {
        let mut track = Simulated::new(RUNAWAY, &[[9e5, 9e5], [time, time]]);
        assert_eq!(track.race(ms(1e6)), Some(1));
        assert!(track.clock < ms(8.0 * time + 5.0), "{:?} for {time} ms", track.clock);
    }
}

#[test]
fn a_rival_is_tried_whatever_its_forecast_if_the_first_plan_only_wastes() {
    let mut track = Simulated::new(RUNAWAY, &[[1e9, 5.0]]);
    assert_eq!(track.race(ms(1000.0)), Some(0));
}

#[test]
fn a_rival_that_is_slow_to_plan_holds_up_no_other_and_gets_its_turn_in_a_long_run() {
    let slow_plannings = vec![ms(1000.0)];
    let mut track =
        Simulated { slow_plannings, ..Simulated::new(RUNAWAY, &[[1.0, 1.0], [5.0, 5.0]]) };
    let mut alone = Simulated { rivals: track.rivals[..1].to_vec(), ..track.clone() };
    assert_eq!(track.race(ms(1e6)), Some(1));
    assert!(track.clock < ms(60.0), "{:?}", track.clock);
    assert_eq!(alone.race(ms(1e6)), Some(0));
}

#[test]
fn no_race_starts_while_an_earlier_one_counsels_patience() {
    let mut track = Simulated { patience: ms(300.0), ..Simulated::new(RUNAWAY, &[[1.0, 1.0]]) };
    assert_eq!(track.clone().race(ms(290.0)), None);
    assert_eq!(track.race(ms(400.0)), Some(0));
}

/// This holds for rivals that stop at once when they are told to.
#[test]
fn a_race_at_most_doubles_a_run() {
    let mut won = 0;
    for seed in 0..2000 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let evidence =
            Evidence { overrun: 10f64.powf(rng.random_range(0.0..3.0)), waste: rng.random() };
        let mut time = || 10f64.powf(rng.random_range(0.0..4.0));
        let rivals: Vec<_> = (0..=seed % 6).map(|_| [time(), time()]).collect();
        let first = ms(time());
        let slow_plannings = (0..seed % 4).map(|_| ms(time())).collect();
        let mut track = Simulated { slow_plannings, ..Simulated::new(evidence, &rivals) };
        won += usize::from(track.race(first).is_some());
        assert!(track.clock <= 2 * first, "seed {seed}: {:?} for {first:?}", track.clock);
    }
    assert!((200..1800).contains(&won));
}
