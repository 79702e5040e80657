//! What qjoin has saved on a statement, going by real runs that chance has dealt to two sides.
//!
//! Only runs that could have gone to either side count. Runs from before and after a change of the setting
//! would differ in much else, such as the data and the cache.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// With fewer runs, a side's spread says nothing.
const LEAST_RUNS: u64 = 3;
/// The kinds of run that both sides have had must be this share of all, or the ratio is not the statement's.
const LEAST_COVERED: f64 = 0.75;

/// If each side has k large runs and the others hardly count, the squared error is 2/k. A side that has met none
/// hides how far off it is, so only half of one side's count is relied on: this, divided by the squared error.
const DECIDING_RUNS_PER_PRECISION: f64 = 1.0;

/// Who has planned a run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Qjoin,
    Stock,
}

/// The side that a planning has gone to.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Draw {
    pub side: Side,
    /// The chance that it had of that side.
    pub chance: f64,
}

impl Draw {
    /// Whether the planning could have gone to the other side.
    pub fn was_by_chance(self) -> bool {
        self.chance < 1.0
    }
}

/// Runs are compared only with runs of their own kind.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RunKind {
    /// It was planned for its own values.
    Custom,
    /// It has paid for a plan that later runs may use too.
    Generic,
    /// Its plan has come from the plan cache.
    Cached,
}

/// The whole wait for one run.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    pub side: Side,
    /// The chance that its planning had of going to that side. It is above 0 and below 1.
    pub chance: f64,
    /// No earlier run has had its plan.
    pub is_new_draw: bool,
    pub kind: RunKind,
    pub time: Duration,
    pub is_cancelled: bool,
}

/// qjoin's mean wait over stock PostgreSQL's.
#[derive(Clone, Copy, Debug)]
pub struct Ratio {
    pub value: f64,
    /// The ends of a range that holds the true ratio about 19 times in 20.
    pub low: f64,
    pub high: f64,
}

/// Both sides' waits.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Comparison {
    ever: Pairs,
    with_present_plan: Pairs,
    /// How many runs were cancelled, and so would have taken longer.
    pub cancelled_runs: u64,
}

/// A pair for each kind of run that there has been.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Pairs(Vec<Pair>);

/// Both sides' runs of one kind.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Pair {
    kind: RunKind,
    qjoin: Sums,
    stock: Sums,
}

/// Sums over one side's runs, with times in seconds.
///
/// A run's weight is the inverse of its chance. So both sides' means stand for the same stretch of time, even if
/// the setting has changed meanwhile.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Sums {
    runs: u64,
    /// The plannings that those have come from.
    draws: u64,
    weight: f64,
    squared_weight: f64,
    weighted_time: f64,
    weighted_squared_time: f64,
}

impl Sums {
    fn add(&mut self, seconds: f64, weight: f64) {
        self.runs += 1;
        self.weight += weight;
        self.squared_weight += weight * weight;
        self.weighted_time += weight * seconds;
        self.weighted_squared_time += weight * seconds * seconds;
    }

    fn mean(&self) -> f64 {
        (self.weighted_time / self.weight).max(f64::MIN_POSITIVE.sqrt())
    }

    /// The runs of one cached plan may all have had one tenant's values, so they count as one.
    fn independent_runs(&self) -> u64 {
        self.runs.min(self.draws)
    }

    /// The number of independent runs of equal weight that would give as good a mean.
    fn effective_runs(&self) -> f64 {
        let independent_share = self.independent_runs() as f64 / self.runs as f64;
        independent_share * self.weight * self.weight / self.squared_weight
    }

    /// The variance of the times, over the square of their mean.
    fn relative_variance(&self) -> f64 {
        let mean_square = self.weighted_squared_time / self.weight;
        let of_sample = (mean_square / self.mean().powi(2) - 1.0).max(0.0);
        of_sample * self.runs as f64 / (self.runs - 1) as f64
    }
}

impl Pair {
    fn runs(&self) -> f64 {
        (self.qjoin.runs + self.stock.runs) as f64
    }

    fn has_both_sides(&self) -> bool {
        self.qjoin.independent_runs().min(self.stock.independent_runs()) >= LEAST_RUNS
    }

    fn side_mut(&mut self, side: Side) -> &mut Sums {
        match side {
            Side::Qjoin => &mut self.qjoin,
            Side::Stock => &mut self.stock,
        }
    }
}

/// What all runs would have taken on one side, and the variance of that estimate.
#[derive(Default)]
struct Total {
    seconds: f64,
    variance: f64,
    independent_runs: u64,
}

impl Total {
    /// Adds all runs of a pair, at the mean of one of its sides.
    fn add(&mut self, pair: &Pair, side: &Sums) {
        // Where a few values are far slower than the rest, one side may not have met any yet. So each side
        // is taken to be as uneven as the more uneven one.
        let relative_variance = pair.qjoin.relative_variance().max(pair.stock.relative_variance());
        let seconds = pair.runs() * side.mean();
        self.seconds += seconds;
        self.independent_runs += side.independent_runs();
        self.variance += seconds * seconds * relative_variance / side.effective_runs();
    }

    fn relative_variance(&self) -> f64 {
        self.variance / (self.seconds * self.seconds)
    }
}

impl Pairs {
    fn pair_mut(&mut self, kind: RunKind) -> &mut Pair {
        let Self(pairs) = self;
        let place = pairs.iter().position(|pair| pair.kind == kind).unwrap_or_else(|| {
            pairs.push(Pair { kind, qjoin: Sums::default(), stock: Sums::default() });
            pairs.len() - 1
        });
        &mut pairs[place]
    }

    fn add(&mut self, wait: Wait) {
        let sums = self.pair_mut(wait.kind).side_mut(wait.side);
        sums.add(wait.time.as_secs_f64(), 1.0 / wait.chance);
        sums.draws += u64::from(wait.is_new_draw);
        if wait.kind == RunKind::Generic {
            // Its draw also decides the side of the runs that will find its plan in the cache.
            self.pair_mut(RunKind::Cached).side_mut(wait.side).draws += 1;
        }
    }

    /// The kinds of run that both sides have had. `None` if those are too few to speak for the statement.
    fn comparable(&self) -> Option<Vec<&Pair>> {
        let Self(pairs) = self;
        let comparable: Vec<&Pair> = pairs.iter().filter(|pair| pair.has_both_sides()).collect();
        let covered: f64 = comparable.iter().map(|pair| pair.runs()).sum();
        let all: f64 = pairs.iter().map(Pair::runs).sum();
        if comparable.is_empty() || covered < LEAST_COVERED * all { None } else { Some(comparable) }
    }
}

impl Comparison {
    /// `has_present_plan` is false for a run that began before the plan has last changed.
    pub(super) fn add(&mut self, wait: Wait, has_present_plan: bool) {
        self.ever.add(wait);
        if has_present_plan {
            self.with_present_plan.add(wait);
        }
        self.cancelled_runs += u64::from(wait.is_cancelled);
    }

    /// The statement's plan has changed, so earlier waits say nothing about its ratio.
    pub(super) fn start_afresh(&mut self) {
        self.with_present_plan = Pairs::default();
    }

    /// Whether chance has dealt any run to a side.
    pub fn has_begun(&self) -> bool {
        let Pairs(pairs) = &self.ever;
        !pairs.is_empty()
    }

    /// That of the present plan. `None` until both sides have had enough runs.
    pub fn ratio(&self) -> Option<Ratio> {
        let mut qjoin = Total::default();
        let mut stock = Total::default();
        for pair in self.with_present_plan.comparable()? {
            qjoin.add(pair, &pair.qjoin);
            stock.add(pair, &pair.stock);
        }

        let value = qjoin.seconds / stock.seconds;
        // The standard error of the ratio's logarithm, by the delta method.
        let error = (qjoin.relative_variance() + stock.relative_variance()).sqrt();
        // If a few large runs decide the totals, the error itself is known from only those few.
        let deciding_runs = DECIDING_RUNS_PER_PRECISION / (error * error);
        let most_degrees = (qjoin.independent_runs.min(stock.independent_runs) - 1) as f64;
        let factor = (students_t(deciding_runs.clamp(2.0, most_degrees)) * error).exp();
        Some(Ratio { value, low: value / factor, high: value * factor })
    }

    /// What qjoin's runs would have taken with stock's plans, less what they took, under all its plans. A loss
    /// is negative.
    pub fn saved_seconds(&self) -> Option<f64> {
        let mut saved = 0.0;
        for pair in self.ever.comparable()? {
            saved += pair.qjoin.runs as f64 * (pair.stock.mean() - pair.qjoin.mean());
        }
        Some(saved)
    }
}

/// The 97.5th percentile of Student's t distribution, by the first terms of its series. That is within 3% from
/// two degrees of freedom on.
fn students_t(degrees_of_freedom: f64) -> f64 {
    let inverse = 1.0 / degrees_of_freedom;
    1.96 + 2.372 * inverse + 2.823 * inverse.powi(2) + 2.556 * inverse.powi(3)
}
