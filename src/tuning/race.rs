//! The race: each plan runs until it is slower than the best so far, and a leader must then beat
//! the current plan again.

use super::entrants::{self, Way};
use super::standings::{Entrant, Standings};
use super::subject::{Described, Subject, Timing, UNHINDERED, under_plan};
use crate::pg::utils::unwind::notice;
use crate::planner::request::Request;
use crate::planner::{Observation, Variation};
use crate::settings;
use std::time::{Duration, Instant};

/// Until some plan has finished, a trial may take this share of the budget. Then four times more.
const FIRST_LIMIT: f64 = 0.01;
/// A round of such longer trials may take this share of the time that is left.
const ROUND_SHARE: f64 = 0.25;
/// The most plans that are made from observed row counts.
const FEEDBACK_ROUNDS: usize = 8;
/// The most leaders whose neighbours are tried. Each takes at most `IMPROVED` of the last one's time.
const IMPROVEMENTS: usize = 3;
const IMPROVED: f64 = 0.9;
/// The sets of values that plans are made for. All sets are run.
const SETS_PLANNED: usize = 3;
/// A winner takes at most this share of the current plan's time, and saves at least `LEAST_SAVING`.
const CLEAR_WIN: f64 = 0.85;
const LEAST_SAVING: Duration = Duration::from_micros(500);
const FINALISTS: usize = 3;
/// A final has at least one round. It has up to the most while they take less than `QUICK_FINAL`.
const USUAL_ROUNDS: usize = 2;
const MOST_ROUNDS: usize = 9;
const QUICK_FINAL: Duration = Duration::from_millis(400);
/// In the final, the current plan may take this long, and twice the time of the slowest finalist.
const LEAST_LIMIT: Duration = Duration::from_millis(5);

const CURRENT: usize = 0;

struct Race<'a> {
    subject: &'a Subject<'a>,
    deadline: Instant,
    /// For a trial of all sets, while no plan has finished.
    limit: Duration,
    entrants: Vec<Entrant>,
    /// Plans that did not fit or failed.
    refused: Vec<Vec<u8>>,
    /// By set of values.
    seen: Vec<Vec<Observation>>,
    feedback_rounds: usize,
}

/// `None` if the statement has no join.
pub fn run(subject: &Subject, deadline: Instant, budget: Duration) -> Option<Standings> {
    let mut race = Race {
        subject,
        deadline,
        limit: budget.mul_f64(FIRST_LIMIT),
        entrants: Vec::new(),
        refused: Vec::new(),
        seen: vec![Vec::new(); subject.sets.len()],
        feedback_rounds: 0,
    };
    // Describing a plan takes qjoin's hook, which then leaves PostgreSQL to it.
    let as_now = if settings::enabled() { Variation::None } else { Variation::Stock };
    let current = subject.propose(0, &UNHINDERED[..1], Request::varied(as_now), race.remaining());
    let (plan, searches) =
        current.map_or_else(Default::default, |found| (Some(found.text), found.searches));
    if plan.as_ref().is_some_and(Vec::is_empty) {
        return None;
    }
    race.entrants.push(Entrant {
        name: "current plan".into(),
        plan: plan.unwrap_or_default(),
        timings: Vec::new(),
    });

    // The other plans run from their text, but this one runs as the session plans it.
    let is_pinnable = race.follow(&race.entrants[CURRENT].plan).is_some();
    race.trial(CURRENT);
    if !race.entrants[CURRENT].is_cut_short() && race.may_start_trial() {
        // The first run has filled the caches that the others will find full.
        race.trial(CURRENT);
    }
    race.enter_from_feedback();
    for way in entrants::ways(&searches) {
        race.enter(&way);
    }
    race.lengthen_until_one_finishes();
    while race.enter_from_feedback() {}
    race.repeat_unfair_trials();
    race.improve_leader();

    let winner = race.hold_final();
    if !is_pinnable {
        race.entrants[CURRENT].plan.clear();
    }
    Some(Standings { entrants: race.entrants, winner })
}

impl Race<'_> {
    fn remaining(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    fn finished(&self) -> impl Iterator<Item = (usize, &Entrant)> {
        self.entrants
            .iter()
            .enumerate()
            .filter(|(_, entrant)| !entrant.timings.is_empty() && !entrant.is_cut_short())
    }

    fn best_time(&self) -> Option<Duration> {
        self.finished().map(|(_, entrant)| entrant.total()).min()
    }

    /// Whether one more trial leaves the time for a round of the final.
    fn may_start_trial(&self) -> bool {
        self.remaining() > self.best_time().map_or(Duration::ZERO, |best| best * 4)
    }

    /// Runs the plans that this way gives for the first sets, unless they have been tried.
    fn enter(&mut self, way: &Way) -> bool {
        let mut has_entered = false;
        for set in 0..self.subject.sets.len().min(SETS_PLANNED) {
            if !self.may_start_trial() {
                break;
            }
            let variation = match way.variation {
                Variation::Observed(_) => Variation::Observed(self.seen[set].clone()),
                _ => way.variation.clone(),
            };
            let settings = [UNHINDERED, &[(c"qjoin.use_pins", c"off")], way.settings].concat();
            let Some(found) = self.subject.propose(
                set,
                &settings,
                Request::varied(variation),
                self.remaining() / 4,
            ) else {
                continue;
            };
            has_entered |= self.enter_plan(&way.name, found.text);
        }
        has_entered
    }

    /// False if it has been tried.
    fn enter_plan(&mut self, name: &str, plan: Vec<u8>) -> bool {
        let mut tried = self.entrants.iter().map(|entrant| &entrant.plan).chain(&self.refused);
        if plan.is_empty() || tried.any(|other| *other == plan) {
            return false;
        }
        self.entrants.push(Entrant { name: name.into(), plan, timings: Vec::new() });
        let at = self.entrants.len() - 1;
        if !(self.trial(at) && self.is_known_to_fit(at)) {
            self.refused.extend(self.entrants.pop().map(|entrant| entrant.plan));
        }
        true
    }

    /// A trial that was stopped before it had a plan has not shown that.
    fn is_known_to_fit(&self, at: usize) -> bool {
        let Entrant { plan, timings, .. } = &self.entrants[at];
        timings.iter().any(|timing| !timing.run.is_zero()) || self.follow(plan).is_some()
    }

    /// What PostgreSQL makes of a plan that may leave methods open.
    fn follow(&self, plan: &[u8]) -> Option<Described> {
        self.subject.propose(0, UNHINDERED, under_plan(plan).ok()?, self.remaining() / 4)
    }

    /// Changes one join of the leader at a time, and goes on from a plan that is clearly faster.
    fn improve_leader(&mut self) {
        for _ in 0..IMPROVEMENTS {
            let Some((_, leader)) = self.finished().min_by_key(|(_, entrant)| entrant.total())
            else {
                return;
            };
            let goal = leader.total().mul_f64(IMPROVED);
            let Some(Described { neighbours, loops, .. }) = self.follow(&leader.plan) else {
                return;
            };
            for neighbour in neighbours {
                if !self.may_start_trial() {
                    return;
                }
                // One more loop is nearly always a cross product.
                if let Some(found) = self.follow(&neighbour).filter(|found| found.loops <= loops) {
                    self.enter_plan("one join changed", found.text);
                }
            }
            if self.best_time().is_none_or(|best| best > goal) {
                return;
            }
        }
    }

    fn enter_from_feedback(&mut self) -> bool {
        self.feedback_rounds += 1;
        let way = Way {
            name: "observed row counts".into(),
            settings: &[],
            variation: Variation::Observed(Vec::new()),
        };
        self.feedback_rounds <= FEEDBACK_ROUNDS && self.enter(&way)
    }

    /// Runs all sets within `limit` together. `None` if the plan does not fit, or fails.
    fn time(&mut self, at: usize, mut limit: Duration) -> Option<Vec<Timing>> {
        let entrant = &self.entrants[at];
        let plan = (at != CURRENT).then_some(&entrant.plan[..]);
        let mut timings = Vec::new();
        for set in 0..self.subject.sets.len() {
            let timing = match self.subject.time(
                set,
                plan,
                limit.min(self.remaining()),
                &mut self.seen[set],
            ) {
                Ok(timing) => timing?,
                Err(failure) if at == CURRENT => failure.raise(),
                // Another order can run a filter on rows that the current one never shows it.
                Err(_) => {
                    notice(format!("{}: failed, and is left out", entrant.name).as_bytes(), None);
                    return None;
                }
            };
            timings.push(timing);
            if timing.is_cut_short {
                break;
            }
            limit = limit.saturating_sub(timing.total());
        }
        Some(timings)
    }

    /// Runs an entrant until it is slower than the best of the others. False if it cannot run.
    fn trial(&mut self, at: usize) -> bool {
        let best =
            self.finished().filter(|(other, _)| *other != at).map(|(_, other)| other.total()).min();
        let Some(timings) = self.time(at, best.unwrap_or(self.limit)) else { return false };
        let has_better = !self.entrants[at].timings.is_empty()
            && !self.entrants[at].is_cut_short()
            && timings.iter().any(|timing| timing.is_cut_short);
        if !has_better {
            self.entrants[at].timings = timings;
        }
        self.show(at);
        true
    }

    fn show(&self, at: usize) {
        let entrant = &self.entrants[at];
        let how = if entrant.is_cut_short() { "stopped after " } else { "" };
        let (time, left) = (entrant.total().as_secs_f64() * 1e3, self.remaining().as_secs_f64());
        notice(
            format!("{}: {how}{time:.1} ms, with {left:.1} s left", entrant.name).as_bytes(),
            None,
        );
    }

    /// Each round has longer trials of fewer plans, the likeliest winners first.
    fn lengthen_until_one_finishes(&mut self) {
        while self.best_time().is_none() && !self.remaining().is_zero() {
            self.limit *= 4;
            let plans = self.remaining().mul_f64(ROUND_SHARE).div_duration_f64(self.limit) as usize;
            let others = (1..self.entrants.len()).take(plans.max(1));
            self.enter_from_feedback();
            // The current plan goes last, since it is the one known to be slow.
            for at in others.chain([CURRENT]) {
                if self.entrants[at].is_cut_short() && self.may_start_trial() {
                    self.trial(at);
                }
            }
        }
    }

    /// A plan gets a second chance if it lost while it fetched its pages, or was stopped too soon.
    fn repeat_unfair_trials(&mut self) {
        for at in 1..self.entrants.len() {
            let entrant = &self.entrants[at];
            let was_cold = entrant.timings.iter().any(|timing| timing.was_cold);
            let was_short =
                self.best_time().is_some_and(|best| entrant.total() < best.mul_f64(CLEAR_WIN));
            if entrant.is_cut_short() && (was_cold || was_short) && self.may_start_trial() {
                self.trial(at);
            }
        }
    }

    /// Runs the leaders and the current plan in turns, and keeps each one's median times.
    fn hold_final(&mut self) -> Option<usize> {
        let best = self.best_time()?;
        let is_close = |entrant: &Entrant| entrant.total() < best.mul_f64(1.25);
        let mut finalists: Vec<_> = self
            .finished()
            .filter(|&(at, entrant)| at != CURRENT && is_close(entrant))
            .map(|(at, _)| at)
            .collect();
        finalists.sort_by_key(|&at| self.entrants[at].total());
        finalists.truncate(if self.remaining() > best * 20 { FINALISTS } else { 1 });
        if finalists.is_empty() {
            return None;
        }

        let (started, sets) = (Instant::now(), self.subject.sets.len());
        // By finalist and then the current plan, by set, by round.
        let mut rounds: Vec<Vec<Vec<Timing>>> = vec![vec![Vec::new(); sets]; finalists.len() + 1];
        for round in 0..MOST_ROUNDS {
            let is_enough = round >= USUAL_ROUNDS && started.elapsed() > QUICK_FINAL;
            if is_enough || self.remaining() < best * (finalists.len() as u32 + 2) {
                break;
            }
            for set in 0..sets {
                // The limit comes from this round, since the server may be busier than it was.
                let mut slowest = Duration::ZERO;
                for (by_set, &at) in rounds.iter_mut().zip(finalists.iter().chain(&[CURRENT])) {
                    let (plan, limit) = match at {
                        CURRENT => (None, (slowest * 2 + LEAST_LIMIT).min(self.remaining())),
                        _ => (Some(&self.entrants[at].plan[..]), self.remaining()),
                    };
                    let timing = self.subject.time(set, plan, limit, &mut Vec::new());
                    let timing = timing.unwrap_or_else(|failure| failure.raise());
                    slowest = timing.map_or(slowest, |timing| slowest.max(timing.total()));
                    by_set[set].extend(timing);
                }
            }
        }

        let medians: Option<Vec<Vec<Timing>>> =
            rounds.into_iter().map(|by_set| by_set.into_iter().map(median).collect()).collect();
        let mut medians = medians?;
        let current = medians.pop()?;
        let mut winners = Vec::new();
        for (&at, timings) in finalists.iter().zip(medians) {
            if timings.iter().zip(&current).all(|(own, current)| wins_clearly(*own, *current)) {
                winners.push(at);
            }
            self.entrants[at].timings = timings;
        }
        // A run that finished earlier says more than one that the final has cut short.
        let earlier = &mut self.entrants[CURRENT];
        if earlier.is_cut_short() || current.iter().all(|timing| !timing.is_cut_short) {
            earlier.timings = current;
        }
        winners.into_iter().min_by_key(|&at| self.entrants[at].total())
    }
}

/// Of an even number, the faster of the middle two: noise only ever adds time.
fn median(mut timings: Vec<Timing>) -> Option<Timing> {
    timings.sort_by_key(|timing| timing.total());
    timings.get(timings.len().checked_sub(1)? / 2).copied()
}

fn wins_clearly(own: Timing, current: Timing) -> bool {
    !own.is_cut_short
        && own.total() <= current.total().mul_f64(CLEAR_WIN)
        && own.total() + LEAST_SAVING <= current.total()
}
