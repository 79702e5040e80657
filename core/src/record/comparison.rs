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

/// If each side has k large runs and the others hardly count, the squared error is 2/k. So both sides together
/// have this many such runs, divided by the squared error.
const DECIDING_RUNS_PER_PRECISION: f64 = 4.0;

/// Who has planned a run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Qjoin,
    Stock,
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

/// The waits since the statement's plan has last changed, and what was saved before that.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Comparison {
    pairs: Vec<Pair>,
    /// How many of those runs were cancelled, and so would have taken longer.
    pub cancelled_runs: u64,
    /// In seconds.
    saved_before: Option<f64>,
}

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

    /// The number of runs of equal weight that would give as good a mean.
    fn effective_runs(&self) -> f64 {
        self.weight * self.weight / self.squared_weight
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
        self.qjoin.runs >= LEAST_RUNS && self.stock.runs >= LEAST_RUNS
    }
}

/// What all runs would have taken on one side, and the variance of that estimate.
#[derive(Default)]
struct Total {
    seconds: f64,
    variance: f64,
}

impl Total {
    /// Adds all runs of a pair, at the mean of one of its sides.
    fn add(&mut self, pair: &Pair, side: &Sums) {
        // Where a few values are far slower than the rest, one side may not have met any yet. So each side
        // is taken to be as uneven as the more uneven one.
        let relative_variance = pair.qjoin.relative_variance().max(pair.stock.relative_variance());
        let seconds = pair.runs() * side.mean();
        self.seconds += seconds;
        self.variance += seconds * seconds * relative_variance / side.effective_runs();
    }

    fn relative_variance(&self) -> f64 {
        self.variance / (self.seconds * self.seconds)
    }
}

impl Comparison {
    pub(super) fn add(&mut self, wait: Wait) {
        let place = self.pairs.iter().position(|pair| pair.kind == wait.kind);
        let place = place.unwrap_or_else(|| {
            self.pairs.push(Pair {
                kind: wait.kind,
                qjoin: Sums::default(),
                stock: Sums::default(),
            });
            self.pairs.len() - 1
        });
        let pair = &mut self.pairs[place];
        let sums = match wait.side {
            Side::Qjoin => &mut pair.qjoin,
            Side::Stock => &mut pair.stock,
        };
        sums.add(wait.time.as_secs_f64(), 1.0 / wait.chance);
        self.cancelled_runs += u64::from(wait.is_cancelled);
    }

    /// Keeps what has been saved, and forgets the waits, because they were those of another plan.
    pub(super) fn start_afresh(&mut self) {
        *self = Self { saved_before: self.saved_seconds(), ..Self::default() };
    }

    /// Whether any run has been dealt to a side since the plan has last changed.
    pub fn has_begun(&self) -> bool {
        !self.pairs.is_empty()
    }

    /// The kinds of run that both sides have had. `None` if those are too few to speak for the statement.
    fn comparable_pairs(&self) -> Option<Vec<&Pair>> {
        let pairs: Vec<&Pair> = self.pairs.iter().filter(|pair| pair.has_both_sides()).collect();
        let covered: f64 = pairs.iter().map(|pair| pair.runs()).sum();
        let all: f64 = self.pairs.iter().map(Pair::runs).sum();
        if pairs.is_empty() || covered < LEAST_COVERED * all { None } else { Some(pairs) }
    }

    /// `None` until both sides have had enough runs.
    pub fn ratio(&self) -> Option<Ratio> {
        let mut qjoin = Total::default();
        let mut stock = Total::default();
        let mut qjoin_runs = 0;
        let mut stock_runs = 0;
        for pair in self.comparable_pairs()? {
            qjoin.add(pair, &pair.qjoin);
            stock.add(pair, &pair.stock);
            qjoin_runs += pair.qjoin.runs;
            stock_runs += pair.stock.runs;
        }

        let value = qjoin.seconds / stock.seconds;
        // The standard error of the ratio's logarithm, by the delta method.
        let error = (qjoin.relative_variance() + stock.relative_variance()).sqrt();
        // If a few large runs decide the totals, the error itself is known from only those few.
        let deciding_runs = DECIDING_RUNS_PER_PRECISION / (error * error);
        let degrees_of_freedom = deciding_runs.clamp(2.0, (qjoin_runs.min(stock_runs) - 1) as f64);
        let factor = (students_t(degrees_of_freedom) * error).exp();
        Some(Ratio { value, low: value / factor, high: value * factor })
    }

    /// What qjoin's runs would have taken with stock's plans, less what they took. A loss is negative.
    pub fn saved_seconds(&self) -> Option<f64> {
        let Some(pairs) = self.comparable_pairs() else { return self.saved_before };
        let mut saved = self.saved_before.unwrap_or(0.0);
        for pair in pairs {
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
