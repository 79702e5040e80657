//! The search for a faster plan: which one gets a trial after a real run, and for how long.
//!
//! Trials live on credit. A sweep tries each entrant for a part of the run's time, and the first sweep for
//! only a tenth, so large gains come first. A plan that ends in time becomes the challenger, and then has all
//! the turns until it has won or lost.
//!
//! Most statements already have a good plan. So after each round of trials in vain, the next ones cost
//! several times as much credit.
//!
//! `qjoin.tune` has its credit given, and takes the same steps through [`budget`](crate::schedule::budget).

use crate::schedule::bouts::{Bout, Challenger, Standing, Winner};
use crate::schedule::check::WITH_CHECKS;
use crate::schedule::trials::{Contender, Proposal, Proposed, Run, Trials};
use crate::schedule::win::time_to_lose;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What one run's trials may take, as a share of the run, because the client waits for them.
const MOST_PER_RUN: f64 = 1.25;
/// An entrant's limit in the first sweep, as a share of the run.
const SHORT_LIMIT: f64 = 0.1;
/// The first plan that differs from the one in use is the likeliest winner, and gets more: enough for a
/// threefold gain whose trial finds its pages cold. Each further tenth delays all other entrants by a run or more.
const LIKELIEST_LIMIT: f64 = 0.4;
/// The limit in later sweeps. With a slower entrant, a bout would not fit into one run.
const LONG_LIMIT: f64 = 0.5;
/// The second sweep looks for small gains. It skips a plan that is estimated at this many times the cost.
const FAR_DEARER: f64 = 3.0;

/// A round is over when trials have taken as long as this many runs, which is most of a first sweep.
const ROUND: f64 = 1.25;
/// Each round multiplies the credit that a trial costs by this, up to the most rounds. Then the trials of a
/// statement that has its best plan take about a thousandth of its time.
const DEARER: f64 = 3.0;
const MOST_ROUNDS: u32 = 4;

/// How far the search for a plan better than the one in use has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tuner {
    sweep: u32,
    /// The next one in this sweep.
    entrant: usize,
    /// The identities of this sweep's plans.
    tried: Vec<u64>,
    /// What all trials have taken, in runs.
    spent: f64,
    challenger: Option<Challenger>,
    /// Its winner is to be pinned, and not remembered.
    is_for_pin: bool,
}

/// What a turn has come to.
pub struct Outcome {
    pub winner: Option<Winner>,
    /// The credit that it has used. That is more than there was if a trial could not be stopped in time.
    pub charged: Duration,
}

/// What a step has come to.
pub(super) enum Step {
    /// The entrant was no new plan, or was not faster.
    Screened,
    /// The entrant has become the challenger.
    Challenged,
    /// The challenger has met the holder, and has not yet won. It may be out.
    Fought,
    Won(Winner),
    SweepEnded,
}

/// The time that an entrant gets.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    /// For its trial alone.
    pub trial: Duration,
    /// For the planning that shows whether it is new, and its trial, together.
    pub in_all: Duration,
}

impl Tuner {
    pub(super) fn for_pin() -> Self {
        Self { is_for_pin: true, ..Self::default() }
    }

    pub(super) fn challenger(&self) -> Option<&Challenger> {
        self.challenger.as_ref()
    }

    pub(super) fn drop_challenger(&mut self) {
        self.challenger = None;
    }

    /// Starts again with the first entrant, since a new holder has others. The plans that have been tried stay
    /// out: they were slower than the holder before it, which has this identity.
    pub(super) fn note_new_holder(&mut self, displaced: u64) {
        self.entrant = 0;
        self.tried.push(displaced);
    }

    /// Entrants are screened on the slower runs, which matter most. A challenger must hold on any.
    pub fn takes_any_run(&self) -> bool {
        self.challenger.is_some()
    }

    /// Whether the next step plans from the rows that the real run has counted.
    pub fn wants_counted_rows(&self) -> bool {
        self.entrant == 0 && self.challenger.is_none()
    }

    /// The credit that the next step needs, after a run of this `time` whose planning takes `planning`.
    pub fn price(&self, time: Duration, planning: Duration) -> Duration {
        self.time_for_step(time, planning).mul_f64(self.rate())
    }

    /// Takes as many steps as the credit and the run allow.
    pub fn take_turn(&mut self, run: &Run, credit: Duration, trials: &mut impl Trials) -> Outcome {
        let most = most_after(run.time).saturating_sub(run.raced).min(run.time_left);
        let started = trials.now();
        let mut charged = Duration::ZERO;
        loop {
            let rate = self.rate();
            let step_started = trials.now();
            let needed = self.time_for_step(run.time, run.planning).min(most);
            let room = most.saturating_sub(step_started - started);
            let left = room.min(credit.saturating_sub(charged).div_f64(rate));
            let lacks_counts = self.wants_counted_rows() && !run.has_counted_rows;
            if left < needed || needed.is_zero() || lacks_counts {
                return Outcome { winner: None, charged };
            }

            let step = self.step(run, Allowance { trial: needed, in_all: needed }, left, trials);
            let taken = trials.now() - step_started;
            charged += taken.mul_f64(rate);
            self.spent += taken.div_duration_f64(run.time).min(ROUND);
            match step {
                Step::Screened => {}
                Step::Won(winner) => return Outcome { winner: Some(winner), charged },
                // Each run's values count once for a challenger, and a new sweep has other limits.
                Step::Challenged | Step::Fought | Step::SweepEnded => {
                    return Outcome { winner: None, charged };
                }
            }
        }
    }

    /// Holds a bout within `left` if there is a challenger. Otherwise the next entrant gets its `allowance`.
    pub(super) fn step(
        &mut self,
        run: &Run,
        allowance: Allowance,
        left: Duration,
        trials: &mut impl Trials,
    ) -> Step {
        match self.challenger.take() {
            Some(challenger) => self.hold_bout(challenger, run, trials, left),
            None => self.screen_next_entrant(run, trials, allowance),
        }
    }

    /// The credit that each second of the next step costs.
    fn rate(&self) -> f64 {
        if self.challenger.is_some() {
            return 1.0;
        }
        let rounds = (self.spent / ROUND) as u32;
        DEARER.powi(rounds.min(MOST_ROUNDS) as i32)
    }

    fn time_for_step(&self, run_time: Duration, planning: Duration) -> Duration {
        let share = match &self.challenger {
            Some(challenger) => challenger.price(),
            None if self.sweep > 0 => LONG_LIMIT,
            None if self.tried.is_empty() => LIKELIEST_LIMIT,
            None => SHORT_LIMIT,
        };
        // An entrant is planned to see whether it is new, and again for its trial. A bout has two trials.
        let time = run_time.mul_f64(share) + 2 * planning;
        time.min(most_after(run_time))
    }

    /// Plans the next entrant, and runs it if it is new.
    fn screen_next_entrant(
        &mut self,
        run: &Run,
        trials: &mut impl Trials,
        allowance: Allowance,
    ) -> Step {
        let started = trials.now();
        let proposal = trials.propose(self.entrant, allowance.trial);
        self.entrant += 1;
        let proposed = match proposal {
            Proposal::Plan(proposed) if self.is_worth_a_trial(&proposed, run) => proposed,
            Proposal::Plan(_) | Proposal::None => return Step::Screened,
            Proposal::End => {
                self.sweep += 1;
                self.entrant = 0;
                self.tried.clear();
                return Step::SweepEnded;
            }
        };

        self.tried.push(proposed.identity);
        let left = allowance.in_all.saturating_sub(trials.now() - started);
        let limit = allowance.trial.min(left);
        let Some(own) = trials.time(Contender::Proposed(&proposed.plan), limit) else {
            return Step::Screened;
        };
        let handicap = self.handicap(run);
        if !Bout::against_run(own, run).is_won(handicap, run) {
            return Step::Screened;
        }
        self.challenger = Some(Challenger::new(proposed.plan, own.time, handicap, run));
        Step::Challenged
    }

    /// What a winner's runs would take beyond its trials, as a factor. A remembered plan pays for checks, but a
    /// pin does not. If the holder is remembered too, both pay alike.
    fn handicap(&self, run: &Run) -> f64 {
        if self.is_for_pin || run.has_remembered_plan { 1.0 } else { WITH_CHECKS }
    }

    fn is_worth_a_trial(&self, proposed: &Proposed, run: &Run) -> bool {
        let is_known = proposed.identity == run.identity || self.tried.contains(&proposed.identity);
        let is_unlikely = self.sweep == 1 && proposed.relative_cost > FAR_DEARER;
        !is_known && !is_unlikely
    }

    /// A challenger whose trial fails is out.
    fn hold_bout(
        &mut self,
        challenger: Challenger,
        run: &Run,
        trials: &mut impl Trials,
        left: Duration,
    ) -> Step {
        let Some(bout) = challenger.meet_holder(run, trials, left) else { return Step::Fought };
        match challenger.after(&bout, run) {
            Standing::Won(winner) => return Step::Won(winner),
            Standing::Open(challenger) => self.challenger = Some(challenger),
            Standing::Lost => {}
        }
        Step::Fought
    }
}

/// The most time for the trials after a run. Even the quickest run must leave a holder the time to lose.
fn most_after(run_time: Duration) -> Duration {
    run_time.mul_f64(MOST_PER_RUN) + time_to_lose(Duration::ZERO)
}
