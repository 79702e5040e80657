//! The schedule of automatic tuning: which plan gets a trial after a real run, and for how long.
//!
//! A statement earns credit by running. A sweep tries each entrant for a part of the run's time, and the
//! first sweep for only a tenth, so large gains come first. In between, the plans to fall back on are
//! checked. A plan that ends in time becomes the challenger, and then has all the turns.
//!
//! Most statements already have a good plan. So after each round of trials in vain, the next ones cost
//! several times as much credit.

use super::bouts::{Bout, Challenger, SLACK, Standing, time_holder};
use super::gain::Gain;
use super::trials::{Candidate, InUse, Proposal, Proposed, Run, Timed, Trials, Winner};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What one run's trials may take, as a share of the run. That is also a full check's limit.
const MOST_PER_RUN: f64 = 1.25;
/// The limit of the usual plan's short check, and of an entrant in the first sweep.
const SHORT_LIMIT: f64 = 0.1;
/// The first check of stock's plan is long enough to find any threefold loss.
const STOCK_LIMIT: f64 = 0.35;
/// The plan for the counted rows is the likeliest winner, and gets more.
const OBSERVED_LIMIT: f64 = 0.3;
/// The limit in later sweeps. With a slower entrant, a bout would not fit into one run.
const LONG_LIMIT: f64 = 0.55;
/// The second sweep looks for small gains. It skips a plan that is estimated at this many times the cost.
const FAR_DEARER: f64 = 3.0;

/// A round is over when trials have taken as long as this many runs.
const ROUND: f64 = 1.25;
/// Each round multiplies the credit that a trial costs by this, up to the most rounds.
const DEARER: f64 = 3.0;
const MOST_ROUNDS: u32 = 4;
/// A pin has no trials but its checks, so those stay more frequent.
const MOST_ROUNDS_IF_PINNED: u32 = 2;
/// Beside a remembered plan, the usual one gets a short check after this many entrants.
const ENTRANTS_PER_SHORT_CHECK: usize = 3;
/// Two plans may differ on only some values. A full check looks for those on up to this many runs.
const RUNS_PER_CHECK: usize = 4;
const MOST_BANNED: usize = 8;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tuner {
    /// In seconds. It is negative after a trial that could not be stopped in time.
    credit: f64,
    /// The statement's total time that has earned it.
    earned_by: Duration,
    progress: Progress,
    /// Plans that were in use and have lost.
    banned: Vec<u64>,
    pub gain: Gain,
}

/// How far the search for a plan better than the one in use has come.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    has_begun: bool,
    /// The next one is last.
    checks: Vec<Check>,
    full_checks: u32,
    /// Stock's plan has differed from the one in use on some run.
    stock_differs: bool,
    sweep: u32,
    entrant: usize,
    /// The plans of this sweep.
    tried: Vec<u64>,
    /// What all but the full checks have taken, in runs.
    spent: f64,
    challenger: Option<Challenger>,
}

/// A turn for a plan to fall back on.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Check {
    candidate: Candidate,
    is_full: bool,
}

/// A run gets a turn once the statement's total time has reached `at`, plus `runs` times that run's.
pub struct Due {
    pub at: Duration,
    pub runs: f64,
}

/// What comes next.
struct Step {
    /// As a share of the run.
    limit: f64,
    /// The credit that it costs for each second.
    rate: f64,
    is_full_check: bool,
}

impl Tuner {
    /// Starts afresh, because the plan in use has changed. `loser` will not be tried again.
    pub fn restart(&mut self, loser: Option<u64>) {
        (self.credit, self.progress) = (self.credit.min(0.0), Progress::default());
        self.banned.splice(..0, loser);
        self.banned.truncate(MOST_BANNED);
    }

    /// The statement has become much slower, so what was found out may no longer hold.
    pub fn note_slowdown(&mut self) {
        if self.progress.rounds() > 1 {
            self.banned.clear();
        }
        self.progress =
            Progress { challenger: self.progress.challenger.take(), ..Progress::default() };
    }

    /// `total` counts from the statement's first run.
    pub fn earn(&mut self, total: Duration, share: f64) {
        let before = std::mem::replace(&mut self.earned_by, total);
        self.credit += total.saturating_sub(before).as_secs_f64() * share;
    }

    /// When the next step is paid for, if the runs to come are planned like this one.
    pub fn due(&self, run: &Run, share: f64) -> Due {
        let Step { limit, rate, .. } = self.progress.step(run.in_use);
        let planning = rate * planning_for_a_step(run).min(most_for(run)).as_secs_f64();
        let at = self.earned_by.as_secs_f64() + (planning - self.credit) / share;
        Due {
            at: Duration::try_from_secs_f64(at.max(0.0)).unwrap_or(Duration::MAX),
            runs: rate * limit / share,
        }
    }

    /// Entrants are screened on the slower runs, which matter most. A challenger must hold on any.
    pub fn takes_any_run(&self) -> bool {
        self.progress.challenger.is_some()
    }

    pub fn wants_counted_rows(&self) -> bool {
        let Progress { entrant, challenger, checks, .. } = &self.progress;
        *entrant == 0 && challenger.is_none() && checks.is_empty()
    }

    /// Takes as many steps as the credit and the run allow.
    pub fn take_turn(&mut self, run: &Run, trials: &mut impl Trials) -> Option<Winner> {
        let mut spent = trials.now();
        self.credit -= spent.as_secs_f64();
        let (most, mut room) = (most_for(run), most_for(run));
        self.progress.queue_checks(run.in_use);
        loop {
            let step = self.progress.step(run.in_use);
            let price = (run.time.mul_f64(step.limit) + planning_for_a_step(run)).min(most);
            let left = room.min(Duration::from_secs_f64(self.credit.max(0.0) / step.rate));
            if left < price || price.is_zero() {
                return None;
            }
            let (winner, goes_on) = match self.progress.challenger.take() {
                // Each run's values count once.
                Some(challenger) => (self.hold_bout(challenger, run, trials, left), false),
                None => (None, self.screen(run, trials, price, left)),
            };
            let taken = trials.now() - std::mem::replace(&mut spent, trials.now());
            self.credit -= step.rate * taken.as_secs_f64();
            if !step.is_full_check {
                self.progress.spent += taken.div_duration_f64(run.time).min(ROUND);
            }
            self.progress.queue_checks(run.in_use);
            if !goes_on {
                return winner;
            }
            room = most.saturating_sub(spent);
        }
    }

    /// Gives the next candidate a trial that takes up to `price`. False if the turn should end.
    fn screen(
        &mut self,
        run: &Run,
        trials: &mut impl Trials,
        price: Duration,
        left: Duration,
    ) -> bool {
        let (progress, started) = (&mut self.progress, trials.now());
        let (check, has_paid) = (progress.checks.last().copied(), progress.has_paid_for_check());
        let candidate = check.map_or(Candidate::Entrant(progress.entrant), |check| check.candidate);
        if candidate == Candidate::Entrant(0) && !run.has_counted_rows {
            return false;
        }
        if progress.checks.pop().is_none() {
            progress.entrant += 1;
        }
        let proposed = match trials.propose(candidate, price) {
            Proposal::Plan(proposed) => proposed,
            Proposal::None => {
                let own = Timed { is_stopped: true, ..Timed::ended(trials.now() - started) };
                self.measure(candidate, &Bout::against_run(own, run), run, false);
                return true;
            }
            Proposal::End => {
                (progress.sweep, progress.entrant, progress.tried) =
                    (progress.sweep + 1, 0, Vec::new());
                return false;
            }
        };
        if !self.is_worth_a_trial(candidate, &proposed, run) {
            return check.is_none_or(|check| !check.is_full);
        }
        if candidate == Candidate::Stock {
            self.progress.stock_differs = true;
        }
        if !has_paid {
            self.progress.checks.extend(check);
            return true;
        }
        self.progress.checks.retain(|&other| Some(other) != check);

        let limit = price.saturating_sub(trials.now() - started);
        let Some(own) = trials.time(Some(&proposed.plan), limit) else { return true };
        let mut bout = Bout::against_run(own, run);
        // A run that stalls, writes or sends many rows takes longer than a trial of its own plan would.
        let left = left.saturating_sub(trials.now() - started);
        if candidate.is_safer() && bout.is_won(run) && (!run.is_like_a_trial || left > own.time) {
            let holder = time_holder(trials, run, own.time, left);
            bout.holder = holder.filter(|holder| !holder.is_stopped).unwrap_or(bout.holder);
        }
        self.measure(candidate, &bout, run, proposed.is_restrained);
        let is_challenger = bout.is_won(run) && run.in_use != InUse::Pinned;
        self.progress.challenger =
            is_challenger.then(|| Challenger::new(candidate, proposed, own, run));
        !is_challenger
    }

    fn is_worth_a_trial(&mut self, candidate: Candidate, proposed: &Proposed, run: &Run) -> bool {
        let progress = &mut self.progress;
        if !candidate.is_safer() {
            let known = [&progress.tried[..], &self.banned, &[run.identity]].concat();
            if known.contains(&proposed.identity)
                || (progress.sweep == 1 && proposed.relative_cost > FAR_DEARER)
            {
                return false;
            }
            progress.tried.push(proposed.identity);
            if run.in_use == InUse::Remembered
                && progress.tried.len().is_multiple_of(ENTRANTS_PER_SHORT_CHECK)
            {
                progress.checks.push(Check { candidate: Candidate::Usual, is_full: false });
            }
            return true;
        }
        if candidate == Candidate::Stock && !proposed.is_restrained {
            self.gain.recognise_stock(proposed.identity);
        }
        if proposed.identity != run.identity {
            return true;
        }
        // Only their planning differs.
        let time = run.time.saturating_sub(run.planning) + proposed.planning.time;
        let bout = Bout::against_run(Timed { time, ..proposed.planning }, run);
        self.measure(candidate, &bout, run, proposed.is_restrained);
        bout.is_won(run)
    }

    fn measure(&mut self, candidate: Candidate, bout: &Bout, run: &Run, is_restrained: bool) {
        if candidate == Candidate::Stock {
            self.gain.measure(bout.over_stock(run, is_restrained));
        }
    }

    fn hold_bout(
        &mut self,
        challenger: Challenger,
        run: &Run,
        trials: &mut impl Trials,
        left: Duration,
    ) -> Option<Winner> {
        let bout = challenger.meet_holder(run, trials, left)?;
        self.measure(challenger.candidate, &bout, run, challenger.is_restrained);
        match challenger.after(&bout, run) {
            Standing::Won(winner) => return Some(winner),
            Standing::Open(challenger) => self.progress.challenger = Some(challenger),
            Standing::Lost => {}
        }
        None
    }
}

fn most_for(run: &Run) -> Duration {
    (run.time.mul_f64(MOST_PER_RUN) + SLACK).saturating_sub(run.raced).min(run.time_left)
}

/// A candidate is planned twice: to see whether it is new, and for its trial.
fn planning_for_a_step(run: &Run) -> Duration {
    2 * run.cost_of_planning
}

impl Progress {
    fn rounds(&self) -> u32 {
        (self.spent / ROUND) as u32
    }

    /// Short checks come first. Full ones follow the first round or sweep, and then every second round.
    fn queue_checks(&mut self, in_use: InUse) {
        let is_full = std::mem::replace(&mut self.has_begun, true);
        let is_due = !is_full
            || in_use == InUse::Pinned
            || self.rounds().max(self.sweep.min(1)) > 2 * self.full_checks;
        if !is_due || !self.checks.is_empty() {
            return;
        }
        self.full_checks += u32::from(is_full);
        let stock = (in_use != InUse::Stock).then_some(Candidate::Stock);
        for candidate in
            stock.into_iter().chain((in_use == InUse::Remembered).then_some(Candidate::Usual))
        {
            let runs = if is_full { RUNS_PER_CHECK } else { 1 };
            self.checks.extend(std::iter::repeat_n(Check { candidate, is_full }, runs));
        }
    }

    /// While stock's plan has always been the one in use, its full check needs only the time to plan it.
    fn has_paid_for_check(&self) -> bool {
        self.stock_differs
            || self.checks.last() != Some(&Check { candidate: Candidate::Stock, is_full: true })
    }

    fn step(&self, in_use: InUse) -> Step {
        let rate = |rounds: u32| DEARER.powi(rounds.min(MOST_ROUNDS) as i32);
        let limit = match (&self.challenger, self.checks.last()) {
            (Some(challenger), _) => {
                return Step {
                    limit: challenger.price().min(MOST_PER_RUN),
                    rate: 1.0,
                    is_full_check: false,
                };
            }
            (None, Some(check)) if check.is_full => {
                let earlier = self.full_checks - 1;
                let rounds = if in_use == InUse::Pinned {
                    earlier.min(MOST_ROUNDS_IF_PINNED)
                } else {
                    2 * earlier
                };
                let limit = if self.has_paid_for_check() { MOST_PER_RUN } else { 0.0 };
                return Step { limit, rate: rate(rounds), is_full_check: true };
            }
            (None, Some(Check { candidate: Candidate::Stock, .. })) => STOCK_LIMIT,
            (None, Some(_)) => SHORT_LIMIT,
            (None, None) if self.sweep > 0 => LONG_LIMIT,
            (None, None) if self.entrant == 0 => OBSERVED_LIMIT,
            (None, None) => SHORT_LIMIT,
        };
        Step { limit, rate: rate(self.rounds()), is_full_check: false }
    }
}
