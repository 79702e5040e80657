//! The search for a faster plan when a user has given time for it, as to `qjoin.tune`.
//!
//! It takes the steps of the [`Tuner`], one after another, and a trial of the plan in use stands for the real run.
//! Each entrant runs until it is slower than that holder. A winner becomes the holder, and the search goes on from
//! it, until a sweep finds nothing or the budget ends.
//!
//! The plan in use may never end. So at first all plans get a short limit, which grows until one of them does.

use crate::schedule::bouts::Winner;
use crate::schedule::trials::{Contender, Run, Trials};
use crate::schedule::tuner::{Allowance, Step, Tuner};
use crate::schedule::win::time_to_lose;
use std::time::Duration;

/// The first limit, as a share of the budget. A statement has some dozens of entrants, which must all fit.
const FIRST_LIMIT: f64 = 0.01;
/// What the limit is multiplied by after a round in which no plan has won. A smaller factor would spend the
/// budget on more rounds in vain.
const GROWTH: u32 = 4;
/// Such a round takes on entrants for one of this many parts of the time that is left. So each round has longer
/// trials of fewer plans, the likeliest winners, and leaves them the time for their bouts.
const PARTS_FOR_ROUND: u32 = 3;

/// Trials on several sets of values, each of which takes the sum of their times.
pub trait TrialsForPin: Trials {
    /// That of the holder, as in [`Proposed`](crate::schedule::trials::Proposed).
    fn identity_in_use(&self) -> u64;
    /// Whether a plan that has had a trial beats the first holder on each set by itself. It may take more trials.
    fn wins_on_every_set(&mut self, plan: &[u8]) -> bool;
    /// Makes a plan the holder.
    fn put_in_use(&mut self, plan: &[u8]);
}

/// The limit of the first trials.
pub fn first_limit(budget: Duration) -> Duration {
    budget.mul_f64(FIRST_LIMIT)
}

/// Searches until [`Trials::now`] reaches `budget`, at most. The last plan that it has put in use is the winner.
pub fn search(budget: Duration, trials: &mut impl TrialsForPin) {
    let mut search = Search { budget, trials, tuner: Tuner::for_pin() };
    let mut holder_time = search.lengthen_until_a_plan_ends();
    while let Some(time) = holder_time {
        holder_time = search.sweep(time, time, budget);
    }
}

struct Search<'a, T> {
    budget: Duration,
    trials: &'a mut T,
    tuner: Tuner,
}

impl<T: TrialsForPin> Search<'_, T> {
    fn left(&self) -> Duration {
        self.budget.saturating_sub(self.trials.now())
    }

    /// Returns the holder's time, once the first plan has ended or another has beaten it.
    fn lengthen_until_a_plan_ends(&mut self) -> Option<Duration> {
        let first_limit = first_limit(self.budget);
        let mut limit = first_limit;
        loop {
            let holder = self.trials.time(Contender::InUse, limit.min(self.left()))?;
            self.tuner = Tuner::for_pin();
            if !holder.is_stopped && limit == first_limit {
                // The first trial has filled the caches that all others will find full.
                let again = self.trials.time(Contender::InUse, holder.time.min(self.left()))?;
                return Some(holder.time.min(again.time));
            }
            if !holder.is_stopped {
                return Some(holder.time);
            }

            // Any plan that ends may challenge the holder, whose true time the bouts then test.
            let until = self.trials.now() + self.left() / PARTS_FOR_ROUND;
            if let Some(winners_time) = self.sweep(time_to_lose(limit), limit, until) {
                return Some(winners_time);
            }
            if self.left().is_zero() || limit >= self.budget || limit.is_zero() {
                return None;
            }
            limit *= GROWTH;
        }
    }

    /// Gives each entrant a trial of up to `limit`, and takes on none after the time `until`. It ends with the
    /// first winner, which it puts in use, and whose time it returns.
    fn sweep(
        &mut self,
        holder_time: Duration,
        limit: Duration,
        until: Duration,
    ) -> Option<Duration> {
        if holder_time.is_zero() {
            return None;
        }
        let run = Run {
            identity: self.trials.identity_in_use(),
            has_remembered_plan: false,
            time: holder_time,
            raced: Duration::ZERO,
            planning: Duration::ZERO,
            has_counted_rows: true,
            time_left: self.left(),
        };
        loop {
            let winner = self.next_winner(&run, limit, until)?;
            if self.trials.wins_on_every_set(&winner.plan) {
                self.trials.put_in_use(&winner.plan);
                self.tuner.note_new_holder(run.identity);
                return Some(winner.time);
            }
        }
    }

    /// Goes on with the sweep until a plan has beaten the holder on all sets together.
    fn next_winner(&mut self, run: &Run, limit: Duration, until: Duration) -> Option<Winner> {
        loop {
            let left = self.left();
            if let Some(winner) = self.winner_for_want_of_time(run) {
                return Some(winner);
            }
            let is_too_late = self.tuner.challenger().is_none() && self.trials.now() >= until;
            if left.is_zero() || is_too_late {
                return None;
            }

            let allowance = Allowance { trial: limit, in_all: left };
            match self.tuner.step(run, allowance, left, self.trials) {
                Step::Screened | Step::Fought => {}
                Step::Challenged => self.drop_challenger_that_loses_on_a_set(),
                Step::Won(winner) => return Some(winner),
                Step::SweepEnded => return None,
            }
        }
    }

    /// A slow statement may leave no time for all bouts. Then one is enough.
    fn winner_for_want_of_time(&mut self, run: &Run) -> Option<Winner> {
        let challenger = self.tuner.challenger()?;
        if self.left() >= run.time.mul_f64(challenger.price()) {
            return None;
        }
        let winner = challenger.early_winner(run)?;
        self.tuner.drop_challenger();
        Some(winner)
    }

    /// Its bouts would be wasted.
    fn drop_challenger_that_loses_on_a_set(&mut self) {
        if let Some(challenger) = self.tuner.challenger()
            && !self.trials.wins_on_every_set(challenger.plan())
        {
            self.tuner.drop_challenger();
        }
    }
}
