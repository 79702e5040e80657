//! The search for a faster plan: which one gets a trial after a real run, and for how long.
//!
//! Trials live on credit. A sweep tries each entrant for a part of the run's time, and the first sweep for
//! only a tenth, so large gains come first. A plan that ends in time becomes the challenger, and then has all
//! the turns until it has won or lost.
//!
//! Most statements already have a good plan. So after each round of trials in vain, the next ones cost
//! several times as much credit.

use crate::schedule::bouts::{Bout, Challenger, Standing, Winner};
use crate::schedule::trials::{Contender, Proposal, Proposed, Run, Trials};
use crate::schedule::win::time_to_lose;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What one run's trials may take, as a share of the run, because the client waits for them.
const MOST_PER_RUN: f64 = 1.25;
/// An entrant's limit in the first sweep, as a share of the run.
const SHORT_LIMIT: f64 = 0.1;
/// The plan for the counted rows is the likeliest winner, and gets more.
const OBSERVED_LIMIT: f64 = 0.3;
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
}

/// What a turn has come to.
pub struct Outcome {
    pub winner: Option<Winner>,
    /// The credit that it has used. That is more than there was if a trial could not be stopped in time.
    pub charged: Duration,
}

/// What follows a step of a turn.
enum Then {
    GoOn,
    EndTurn,
    Won(Winner),
}

impl Tuner {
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
            if left < needed || needed.is_zero() {
                return Outcome { winner: None, charged };
            }

            let then = match self.challenger.take() {
                Some(challenger) => self.hold_bout(challenger, run, trials, left),
                None => self.screen_next_entrant(run, trials, needed),
            };
            let taken = trials.now() - step_started;
            charged += taken.mul_f64(rate);
            self.spent += taken.div_duration_f64(run.time).min(ROUND);
            match then {
                Then::GoOn => {}
                Then::EndTurn => return Outcome { winner: None, charged },
                Then::Won(winner) => return Outcome { winner: Some(winner), charged },
            }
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
            None if self.entrant == 0 => OBSERVED_LIMIT,
            None => SHORT_LIMIT,
        };
        // An entrant is planned to see whether it is new, and again for its trial. A bout has two trials.
        let time = run_time.mul_f64(share) + 2 * planning;
        time.min(most_after(run_time))
    }

    /// Plans the next entrant, and runs it if it is new, all within `limit`.
    fn screen_next_entrant(
        &mut self,
        run: &Run,
        trials: &mut impl Trials,
        limit: Duration,
    ) -> Then {
        if self.wants_counted_rows() && !run.has_counted_rows {
            return Then::EndTurn;
        }
        let started = trials.now();
        let proposal = trials.propose(self.entrant, limit);
        self.entrant += 1;
        let proposed = match proposal {
            Proposal::Plan(proposed) if self.is_worth_a_trial(&proposed, run) => proposed,
            Proposal::Plan(_) | Proposal::None => return Then::GoOn,
            Proposal::End => {
                self.sweep += 1;
                self.entrant = 0;
                self.tried.clear();
                return Then::EndTurn;
            }
        };

        self.tried.push(proposed.identity);
        let left = limit.saturating_sub(trials.now() - started);
        let Some(own) = trials.time(Contender::Proposed(&proposed.plan), left) else {
            return Then::GoOn;
        };
        if !Bout::against_run(own, run).is_won(run) {
            return Then::GoOn;
        }
        // Each run's values count once.
        self.challenger = Some(Challenger::new(proposed.plan, own.time, run));
        Then::EndTurn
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
    ) -> Then {
        let Some(bout) = challenger.meet_holder(run, trials, left) else { return Then::EndTurn };
        match challenger.after(&bout, run) {
            Standing::Won(winner) => return Then::Won(winner),
            Standing::Open(challenger) => self.challenger = Some(challenger),
            Standing::Lost => {}
        }
        Then::EndTurn
    }
}

/// The most time for the trials after a run. Even the quickest run must leave a holder the time to lose.
fn most_after(run_time: Duration) -> Duration {
    run_time.mul_f64(MOST_PER_RUN) + time_to_lose(Duration::ZERO)
}
