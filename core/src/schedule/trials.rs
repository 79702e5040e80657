//! The schedule of automatic tuning: which plan gets a trial after a real run, and when one has won.
//!
//! A statement earns credit by running. A sweep tries each entrant for a part of the run's time, and
//! the first sweep for only a tenth, so large gains come first. An entrant that ends in time becomes
//! the challenger. It must then beat the plan in use on further runs, trial against trial.

use super::gain::{Gain, Ratio};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A statement earns its full share for this many runs after each change of plan or of pace.
const EAGER_RUNS: u64 = 60;
/// Then it earns this part of the share, since most statements already have a good plan.
const CALM_PART: f64 = 0.03;
/// What one run's trials may take: this share of the run, and a little more for the shortest.
const MOST_PER_RUN: f64 = 1.25;
const SLACK: Duration = Duration::from_millis(1);
/// An entrant's limit in each sweep, as a share of the run. Past the last, a bout would not fit in one run.
const LIMITS: [f64; 3] = [0.1, 0.3, 0.55];
/// The plans to fall back on get a full turn after this many entrants' trials at first, and then after
/// twice as many.
const FIRST_CHECK: u32 = 6;
/// Beside a remembered plan, the usual one gets a short turn after this many.
const SHORT_CHECK: u32 = 3;

/// A winner takes at most this share of its rival's time, and saves at least `LEAST_SAVING`.
pub const CLEAR_WIN: f64 = 0.85;
pub const LEAST_SAVING: Duration = Duration::from_micros(500);
/// It also saves this share of the real run, which may mostly write or send rows.
const LEAST_SHARE_SAVED: f64 = 0.1;
/// The wins that a challenger needs, each on another run. Going back to a safer plan takes fewer.
const WINS: u8 = 3;
const WINS_IF_SAFER: u8 = 2;
/// The challenger's part of the time for a bout. The holder needs more, to show that it is slower.
const OWN_PART: f64 = 0.45;
const MOST_LOSSES: u8 = 2;
const MOST_BOUTS: u8 = 8;
const MOST_BANNED: usize = 8;

/// What trials act on.
pub trait Trials {
    fn now(&self) -> Duration;
    fn propose(&mut self, candidate: Candidate, limit: Duration) -> Proposal;
    /// Plans and runs a proposed plan, or else the one in use. `None` if that fails.
    fn time(&mut self, plan: Option<&[u8]>, limit: Duration) -> Option<Timed>;
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Candidate {
    Stock,
    /// The plan that the statement gets if none is remembered.
    Usual,
    /// The first is planned from the rows that the real run has counted.
    Entrant(usize),
}

pub enum Proposal {
    Plan(Proposed),
    /// Planning has failed, or passed its limit.
    None,
    /// There is no entrant of that number, or of any higher one.
    End,
}

pub struct Proposed {
    /// Empty for the usual plan.
    pub plan: Vec<u8>,
    pub identity: u64,
    pub planning: Timed,
    /// It lacks workers or JIT, which would take longer to start than a trial may.
    pub is_restrained: bool,
}

#[derive(Clone, Copy)]
pub struct Timed {
    pub time: Duration,
    pub is_stopped: bool,
    /// The part of that time which only a remembered plan has to pay.
    pub surcharge: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum InUse {
    Usual,
    Remembered,
    Stock,
    Pinned,
}

/// The real run that has just ended.
#[derive(Clone, Copy)]
pub struct Run {
    pub in_use: InUse,
    pub identity: u64,
    /// With any planning, and without `raced`.
    pub time: Duration,
    pub planning: Duration,
    /// What a rescue's rivals took.
    pub raced: Duration,
    /// What planning takes, even if this run had a cached plan.
    pub cost_of_planning: Duration,
    /// It wrote and sent so few rows that a trial of its plan would take as long.
    pub is_like_a_trial: bool,
    pub has_counted_rows: bool,
}

/// A plan for later runs.
pub struct Winner {
    pub plan: Vec<u8>,
    /// What the real run would have taken with it.
    pub time: Duration,
    pub over_displaced: Ratio,
}

#[derive(Clone, Serialize, Deserialize)]
struct Challenger {
    candidate: Candidate,
    plan: Vec<u8>,
    is_restrained: bool,
    /// Its time as a share of the real run's, when it last ended.
    share: f64,
    wins: u8,
    losses: u8,
    bouts: u8,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tuner {
    /// In seconds. It is negative after a trial that could not be stopped in time.
    credit: f64,
    /// The calls and the total time that have earned it.
    earned_by: (u64, Duration),
    /// The count of calls from which it earns less. `None` stands for `EAGER_RUNS`.
    calm_from: Option<u64>,
    /// The credit that the next step needs.
    price: Duration,
    progress: Progress,
    /// Plans that were in use and have lost.
    banned: Vec<u64>,
    pub gain: Gain,
}

/// How far the search for a plan better than the one in use has come.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    has_begun: bool,
    /// Turns for the plans to fall back on, the next one last, each with its limit as a share of the run.
    checks: Vec<(Candidate, f64)>,
    sweep: usize,
    entrant: usize,
    /// The plans of this sweep, and the count of entrants' trials in all sweeps.
    tried: Vec<u64>,
    trials: u32,
    challenger: Option<Challenger>,
}

/// What a challenger and the plan in use took on one run's values.
struct Bout {
    own: Timed,
    holder: Timed,
}

impl Tuner {
    /// Starts afresh, because the plan in use has changed. `loser` will not be tried again.
    pub fn restart(&mut self, calls: u64, loser: Option<u64>) {
        (self.calm_from, self.price, self.progress) =
            (Some(calls + EAGER_RUNS), Duration::ZERO, Progress::default());
        self.banned.splice(..0, loser);
        self.banned.truncate(MOST_BANNED);
    }

    /// The statement has become much slower, so what was found out may no longer hold.
    pub fn note_slowdown(&mut self, calls: u64) {
        if self.eager_runs_after(calls) == 0 {
            self.banned.clear();
            self.restart(calls, None);
        }
    }

    fn eager_runs_after(&self, calls: u64) -> u64 {
        self.calm_from.unwrap_or(EAGER_RUNS).saturating_sub(calls)
    }

    /// Takes in the runs since the last call. `calls` and `total` count from the statement's first.
    pub fn earn(&mut self, calls: u64, total: Duration, share: f64) {
        let (calls_before, before) = std::mem::replace(&mut self.earned_by, (calls, total));
        let runs = calls.saturating_sub(calls_before).max(1);
        let eager = self.eager_runs_after(calls_before).min(runs);
        let part = CALM_PART + (1.0 - CALM_PART) * eager as f64 / runs as f64;
        self.credit += total.saturating_sub(before).as_secs_f64() * share * part;
    }

    /// How much longer the statement must run to pay for the next step, at about `pace` for each run.
    pub fn time_until_due(&self, share: f64, pace: Duration) -> Duration {
        let needed = (self.price.as_secs_f64() - self.credit).max(0.0) / share;
        let eager_runs = self.eager_runs_after(self.earned_by.0);
        let eager = needed.min(eager_runs as f64 * pace.as_secs_f64());
        Duration::try_from_secs_f64(eager + (needed - eager) / CALM_PART).unwrap_or(Duration::MAX)
    }

    /// Entrants are screened on the slower runs, which matter most. A challenger must hold on any.
    pub fn takes_any_run(&self) -> bool {
        self.progress.challenger.is_some()
    }

    pub fn wants_counted_rows(&self) -> bool {
        self.progress.entrant == 0 && self.progress.challenger.is_none()
    }

    /// Takes as many steps as the credit and the run allow.
    pub fn take_turn(&mut self, run: &Run, trials: &mut impl Trials) -> Option<Winner> {
        let most = (run.time.mul_f64(MOST_PER_RUN) + SLACK).saturating_sub(run.raced);
        let allowance = most.min(Duration::from_secs_f64(self.credit.max(0.0)));
        let started = trials.now();
        if !std::mem::replace(&mut self.progress.has_begun, true) {
            self.progress.queue_checks(run.in_use, LIMITS[0]);
        }
        let mut left = allowance;
        let winner = loop {
            self.price = self.progress.price(run).min(most);
            if left < self.price {
                break None;
            }
            if self.progress.challenger.is_some() {
                // Each run's values count once.
                break self.hold_bout(run, trials, left);
            }
            if !self.take_step(run, trials, left) {
                self.price = self.progress.price(run).min(most);
                break None;
            }
            left = allowance.saturating_sub(trials.now() - started);
        };
        self.credit -= (trials.now() - started).as_secs_f64();
        winner
    }

    /// Screens the next candidate. False if the turn should end.
    fn take_step(&mut self, run: &Run, trials: &mut impl Trials, left: Duration) -> bool {
        let progress = &mut self.progress;
        let candidate = match progress.checks.pop() {
            Some((candidate, _)) => candidate,
            None if run.in_use == InUse::Pinned => return self.end_sweep(run),
            None if progress.entrant == 0 && !run.has_counted_rows => return false,
            None => {
                progress.entrant += 1;
                Candidate::Entrant(progress.entrant - 1)
            }
        };
        let started = trials.now();
        let proposed = match trials.propose(candidate, self.price) {
            Proposal::Plan(proposed) => proposed,
            Proposal::End => return self.end_sweep(run),
            Proposal::None => {
                let time = trials.now() - started;
                self.note_stopped(
                    candidate,
                    run,
                    Timed { time, is_stopped: true, surcharge: Duration::ZERO },
                );
                return true;
            }
        };
        if !self.is_worth_a_trial(candidate, &proposed, run) {
            return true;
        }
        let limit = self.price.saturating_sub(trials.now() - started);
        let Some(own) = trials.time(Some(&proposed.plan), limit) else { return true };
        let challenger = Challenger {
            candidate,
            plan: proposed.plan,
            is_restrained: proposed.is_restrained,
            share: own.time.div_duration_f64(run.time),
            wins: 1,
            losses: 0,
            bouts: 0,
        };
        if own.is_stopped {
            self.note_stopped(candidate, run, own);
            return true;
        }
        let mut bout = Bout { own, holder: run.as_trial() };
        if challenger.is_safer() && !run.is_like_a_trial && bout.is_won(run) {
            let left = left.saturating_sub(trials.now() - started);
            bout.holder = time_holder(trials, run, own, left)
                .filter(|own| !own.is_stopped)
                .unwrap_or(bout.holder);
        }
        self.note_stock(&challenger, &bout, run);
        let has_challenger = bout.is_won(run) && run.in_use != InUse::Pinned;
        self.progress.challenger = has_challenger.then_some(challenger);
        !has_challenger
    }

    fn is_worth_a_trial(&mut self, candidate: Candidate, proposed: &Proposed, run: &Run) -> bool {
        let progress = &mut self.progress;
        if let Candidate::Entrant(_) = candidate {
            let known = [&progress.tried[..], &self.banned, &[run.identity]].concat();
            if known.contains(&proposed.identity) {
                return false;
            }
            progress.tried.push(proposed.identity);
            progress.count_trial(run.in_use);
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
        let bout = Bout { own: Timed { time, ..proposed.planning }, holder: run.as_trial() };
        if candidate == Candidate::Stock {
            self.gain.measure(bout.over_stock(run, proposed.is_restrained));
        }
        bout.is_won(run)
    }

    fn note_stopped(&mut self, candidate: Candidate, run: &Run, own: Timed) {
        let time = own.time.saturating_sub(own.surcharge);
        if candidate == Candidate::Stock {
            self.gain.measure(Ratio::new(run.time + run.raced, time, true));
        }
    }

    fn note_stock(&mut self, challenger: &Challenger, bout: &Bout, run: &Run) {
        if challenger.candidate == Candidate::Stock {
            self.gain.measure(bout.over_stock(run, challenger.is_restrained));
        }
    }

    /// Always false, since a sweep's end also ends the turn.
    fn end_sweep(&mut self, run: &Run) -> bool {
        let progress = &mut self.progress;
        (progress.sweep, progress.entrant) = (progress.sweep + 1, 0);
        progress.tried.clear();
        progress.queue_checks(run.in_use, MOST_PER_RUN);
        // There is nothing left to be eager for.
        if progress.sweep >= LIMITS.len() {
            (self.credit, self.calm_from) = (self.credit.min(0.0), Some(0));
        }
        false
    }

    fn hold_bout(&mut self, run: &Run, trials: &mut impl Trials, left: Duration) -> Option<Winner> {
        let mut challenger = self.progress.challenger.take()?;
        let bout = challenger.meet_holder(run, trials, left)?;
        challenger.bouts += 1;
        if bout.own.is_stopped {
            self.note_stopped(challenger.candidate, run, bout.own);
        } else {
            self.note_stock(&challenger, &bout, run);
            challenger.share = bout.own.time.div_duration_f64(run.time);
        }
        if bout.is_won(run) {
            challenger.wins += 1;
        } else if bout.own.is_stopped || bout.holder.time + SLACK < bout.own.time {
            challenger.losses += 1;
            // A safer plan keeps its wins: the plan in use must not lose on any values.
            challenger.wins = if challenger.is_safer() { challenger.wins } else { 0 };
        }
        if challenger.wins >= if challenger.is_safer() { WINS_IF_SAFER } else { WINS } {
            let (time, is_bound) = bout.real_time(run);
            let over_displaced = Ratio::new(time, run.time + run.raced, is_bound);
            return Some(Winner { plan: challenger.plan, time, over_displaced });
        }
        let most_losses = if challenger.is_safer() { MOST_BOUTS } else { MOST_LOSSES };
        let goes_on = challenger.losses < most_losses && challenger.bouts < MOST_BOUTS;
        self.progress.challenger = goes_on.then_some(challenger);
        None
    }
}

impl Progress {
    fn queue_checks(&mut self, in_use: InUse, share: f64) {
        self.checks.clear();
        self.checks.extend((in_use != InUse::Stock).then_some((Candidate::Stock, share)));
        self.checks.extend((in_use == InUse::Remembered).then_some((Candidate::Usual, share)));
    }

    fn count_trial(&mut self, in_use: InUse) {
        self.trials += 1;
        if self.trials % (2 * FIRST_CHECK) == FIRST_CHECK {
            self.queue_checks(in_use, MOST_PER_RUN);
        } else if in_use == InUse::Remembered && self.trials.is_multiple_of(SHORT_CHECK) {
            self.checks.push((Candidate::Usual, LIMITS[0]));
        }
    }

    /// A candidate is planned twice: to see whether it is new, and for its trial.
    fn price(&self, run: &Run) -> Duration {
        let share = match (&self.challenger, self.checks.last()) {
            (Some(challenger), _) => 3.0 * challenger.share + 2.0 * LEAST_SHARE_SAVED,
            (None, Some(&(_, share))) => share,
            // The plan for the counted rows is the likeliest winner, so it is one sweep ahead.
            (None, None) => {
                LIMITS[(self.sweep + usize::from(self.entrant == 0)).min(LIMITS.len() - 1)]
            }
        };
        run.time.mul_f64(share.min(MOST_PER_RUN)) + 2 * run.cost_of_planning
    }
}

impl Challenger {
    fn is_safer(&self) -> bool {
        !matches!(self.candidate, Candidate::Entrant(_))
    }

    /// Whichever runs first warms the cache for the other, so they take turns at it.
    fn meet_holder(&self, run: &Run, trials: &mut impl Trials, left: Duration) -> Option<Bout> {
        if self.bouts % 2 == 1 && !self.is_safer() {
            let expected = Timed { time: run.time.mul_f64(self.share), ..run.as_trial() };
            let holder = time_holder(trials, run, expected, left.mul_f64(1.0 - OWN_PART))?;
            // Its part does not shrink if the holder was slow to stop, as one with workers is.
            let limit = (holder.time + SLACK).min(left.mul_f64(OWN_PART));
            return Some(Bout { own: trials.time(Some(&self.plan), limit)?, holder });
        }
        let started = trials.now();
        let limit = if self.is_safer() { left.min(run.time) } else { left.mul_f64(OWN_PART) };
        let own = trials.time(Some(&self.plan), limit)?;
        let left = left.saturating_sub(trials.now() - started);
        // Where two trials do not fit into one run, a safer plan is compared with the run itself.
        let is_cramped = self.is_safer() && left.mul_f64(CLEAR_WIN) <= own.time;
        if own.is_stopped || (is_cramped && run.is_like_a_trial) {
            return Some(Bout { own, holder: run.as_trial() });
        }
        let holder = time_holder(trials, run, own, left)?;
        Some(Bout {
            own,
            holder: if is_cramped && holder.is_stopped { run.as_trial() } else { holder },
        })
    }
}

/// Runs the plan in use for just long enough to show that `own` beats it.
fn time_holder(trials: &mut impl Trials, run: &Run, own: Timed, left: Duration) -> Option<Timed> {
    let enough = own.time.mul_f64(1.5) + run.time.mul_f64(LEAST_SHARE_SAVED) + SLACK;
    trials.time(None, enough.min(left))
}

impl Run {
    fn as_trial(&self) -> Timed {
        Timed { time: self.time, is_stopped: false, surcharge: Duration::ZERO }
    }
}

impl Bout {
    fn is_won(&self, run: &Run) -> bool {
        let saving = LEAST_SAVING.max(run.time.mul_f64(LEAST_SHARE_SAVED));
        !self.own.is_stopped
            && self.own.time <= self.holder.time.mul_f64(CLEAR_WIN)
            && self.own.time + saving <= self.holder.time
    }

    /// What the real run would have taken with the challenger, and whether that is only an upper bound.
    fn real_time(&self, run: &Run) -> (Duration, bool) {
        match self.holder.is_stopped && run.is_like_a_trial {
            true => (self.own.time, false),
            false => {
                (run.time.saturating_sub(self.holder.time) + self.own.time, self.holder.is_stopped)
            }
        }
    }

    fn over_stock(&self, run: &Run, is_restrained: bool) -> Ratio {
        let time = self.real_time(run).0.saturating_sub(self.own.surcharge);
        Ratio::new(run.time + run.raced, time, is_restrained)
    }
}
