//! When to look at a run, and how much time its rivals get.
//!
//! Rivals live on credit: a share of the time that the first plan has run, which grows with the
//! evidence against it. So a race in vain costs a bounded share of the run. A rival cannot be paused,
//! and starts again with a longer limit each time.

use super::evidence::{self, Overrun};
use super::memory;
use super::replacement::Remembered;
use super::rivals::{Way, observe};
use super::subject::{Proposal, Subject};
use crate::pg::executor::watch::{Look, NodeWork, Outcome, Paused, Referee, Verdict, Winner};
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::host::processor_time;
use crate::pg::utils::unwind::log;
use crate::planner::Observation;
use crate::report::Rescue;
use crate::stats::{self, Event};
use crate::tuning::feedback::Extent;
use pgrx::pg_sys::DEBUG2;
use qjoin_core::model::PENALTY;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A run that ends sooner is never counted. Planning again would take about as long.
const FIRST_LOOK: Duration = Duration::from_millis(2);
/// Each later look comes after this share of the time so far, and no sooner than `SHORTEST_STEP`.
const STEP: f64 = 0.125;
const SHORTEST_STEP: Duration = Duration::from_millis(1);

/// The least overrun that is evidence, and the one that earns rivals as much time as the first plan has.
const LEAST_OVERRUN: f64 = 3.0;
const FULL_OVERRUN: f64 = 24.0;
/// Their share is at most the first of these without any waste, and the second with the most.
const SHARE_WITHOUT_WASTE: f64 = 0.15;
const MOST_SHARE: f64 = 0.8;
/// No plan wastes more than half: each rejected pair is also a row of the join's input.
const MOST_WASTE: f64 = 0.4;
/// Counting slows a run by some percent. So below this overrun it pauses for this many steps at a time.
const HEALTHY: f64 = 1.5;
const STEPS_UNCOUNTED: u32 = 4;
/// Seconds for each unit of cost. Half of the plans of the everyday queries take less than the first.
/// Past the second, the time is evidence in itself, but never more than `LEAST_OVERRUN`.
const USUAL_PACE: f64 = 1e-5;
const SLOW_PACE: f64 = 2e-4;
/// The usual plan's share beside a remembered one, for values that the two have not been raced on.
const SHARE_FOR_NEW_VALUES: f64 = 0.25;
/// After a race, there is no other until a run takes this many times as long as its winner.
const PATIENCE: u32 = 3;

/// A rival may overdraw its credit by this factor. With `MOST_SHARE`, a race at worst doubles a run.
const OVERDRAFT: f64 = 1.25;
/// A rival that was stopped is expected to need this many times as long.
const GROWTH: u32 = 2;
/// A rival whose forecast is in doubt must wait for up to this many times the credit.
const HANDICAP: u32 = 4;
/// New rivals are planned whenever the first plan's time has grown by this factor, up to the most.
const PLANNING_STEP: u32 = 2;
const MOST_RIVALS: usize = 12;

struct Rival {
    way: Way,
    proposal: Proposal,
    /// By its own estimates, or else from the limit that has last stopped it.
    expected: Duration,
    handicap: u32,
}

impl Rival {
    /// The credit that its next turn needs. One that promises to beat the best plan for the rows seen
    /// probably rests on the same wrong estimates as the first plan.
    fn price(&self, best_expected: Duration) -> Duration {
        best_expected.clamp(self.expected * self.handicap, self.expected * HANDICAP)
    }
}

/// What exists once there is a reason to race.
#[derive(Default)]
struct Field {
    rivals: Vec<Rival>,
    /// Those of the first plan and of all rivals so far.
    shapes: Vec<u64>,
    unplanned: VecDeque<Way>,
    plan_again_at: Duration,
    /// A plan like the first one, which says what its nodes stand for.
    twin: Option<Proposal>,
    seen: Vec<Observation>,
    /// What the best plan for the rows in `seen` is expected to take.
    best_expected: Duration,
    /// The first plan does little but waste, so a rival is worth a try whatever its forecast.
    is_hopeless: bool,
    /// On planning and running rivals.
    spent: Duration,
}

pub struct Race {
    subject: Subject,
    is_remembered: bool,
    /// The remembered plan has won its race for other values.
    has_new_values: bool,
    started: Instant,
    /// The processor's time when counting began.
    counted_from: Option<Duration>,
    /// No evidence counts before the first plan has run this long.
    patience: Duration,
    field: Option<Field>,
    is_counting: bool,
    is_won: bool,
}

/// A disabled node's penalty takes no time.
fn cost(plan: Statement) -> f64 {
    plan.top().total_cost() % PENALTY
}

/// The time that rivals may take, as a share of the first plan's.
fn share_for(overrun: f64, waste: f64) -> f64 {
    let most =
        SHARE_WITHOUT_WASTE + (MOST_SHARE - SHARE_WITHOUT_WASTE) * (waste / MOST_WASTE).min(1.0);
    (overrun / FULL_OVERRUN).min(most)
}

impl Race {
    pub fn new(subject: Subject, remembered: Option<Remembered>) -> Self {
        let patience = remembered.map_or(Duration::ZERO, |known| known.time * PATIENCE);
        let started = Instant::now();
        Self {
            subject,
            is_remembered: remembered.is_some(),
            has_new_values: remembered.is_some_and(|known| known.has_new_values),
            started,
            counted_from: None,
            patience,
            field: None,
            is_counting: false,
            is_won: false,
        }
    }

    fn spent(&self) -> Duration {
        self.field.as_ref().map_or(Duration::ZERO, |field| field.spent)
    }

    /// How long the first plan has run.
    fn own_time(&self) -> Duration {
        self.started.elapsed().saturating_sub(self.spent())
    }

    /// The overrun that the rows or the time show, in words too.
    fn evidence(&self, rows_factor: f64, counted_from: Duration) -> Option<(f64, String)> {
        let busy = (processor_time() - counted_from).saturating_sub(self.spent());
        let pace = busy.as_secs_f64() / cost(self.subject.execution.plan());
        if rows_factor >= LEAST_OVERRUN {
            Some((rows_factor, format!("{rows_factor:.0} times the planned rows")))
        } else if pace > SLOW_PACE {
            Some((
                LEAST_OVERRUN,
                format!("{:.0} times the usual time for its cost", pace / USUAL_PACE),
            ))
        } else {
            None
        }
    }

    /// Queues the ways that have not been tried, and those that depend on what has been seen since.
    fn queue_ways(&self, field: &mut Field, overrun: &Overrun) {
        if field.plan_again_at.is_zero() {
            let is_generic =
                self.subject.source.is_generic && self.subject.execution.has_parameters();
            field.unplanned.extend(is_generic.then_some(Way::BoundValues));
            field.unplanned.extend([Way::Usual, Way::Observed, Way::Stock]);
            // The rows that a LIMIT has waited for in vain give no count to plan with.
            field.unplanned.extend(overrun.is_limited.then_some(Way::IgnoringLimit));
        } else {
            field.unplanned.push_back(Way::Observed);
        }
        field.unplanned.extend(overrun.method.map(Way::Without));
    }

    fn enter(&self, way: Way, field: &mut Field, work: &[NodeWork]) {
        let first = self.subject.execution.plan();
        if let Some(twin) = &field.twin {
            observe(twin, first, work, Extent::Middle, &mut field.seen);
        }
        let Some(proposal) = way.plan(&self.subject, &field.seen) else { return };
        let shape = proposal.plan.shape();
        let expected = Duration::from_secs_f64((cost(proposal.plan) * USUAL_PACE).clamp(3e-4, 1e6));
        if way == Way::Observed {
            field.best_expected = expected;
        }
        if shape == field.shapes[0] {
            field.twin.get_or_insert(proposal);
        } else if !field.shapes.contains(&shape) {
            field.shapes.push(shape);
            let expected = if field.is_hopeless { expected.min(self.own_time()) } else { expected };
            field.rivals.push(Rival { way, proposal, expected, handicap: 1 });
        }
    }

    /// Plans and runs rivals while the time spent on them is within `allowance`.
    fn run_rivals(
        &self,
        run: &Paused,
        field: &mut Field,
        work: &[NodeWork],
        allowance: Duration,
    ) -> Option<(Rival, Winner, Duration)> {
        loop {
            let (credit, started) = (allowance.checked_sub(field.spent)?, Instant::now());
            let best_expected = field.best_expected;
            let price = |rival: &Rival| rival.price(best_expected);
            let cheapest = (0..field.rivals.len()).min_by_key(|&at| price(&field.rivals[at]));
            let planning_time = self.subject.source.planning_time;
            let is_planning_cheaper =
                cheapest.is_none_or(|at| planning_time < price(&field.rivals[at]));

            if is_planning_cheaper && !field.unplanned.is_empty() {
                credit.checked_sub(planning_time)?;
                self.enter(field.unplanned.pop_front()?, field, work);
            } else {
                let at = cheapest.filter(|&at| price(&field.rivals[at]) <= credit)?;
                let mut rival = field.rivals.remove(at);
                let limit =
                    credit.mul_f64(OVERDRAFT * rival.expected.div_duration_f64(price(&rival)));
                match run.race(rival.proposal.plan, limit) {
                    Outcome::Won(winner) => return Some((rival, winner, started.elapsed())),
                    Outcome::Failed => {}
                    Outcome::Stopped(work) => {
                        let (name, limit_ms) = (rival.way.name(), limit.as_secs_f64() * 1e3);
                        log(DEBUG2, &format!("qjoin stopped {name} after {limit_ms:.1} ms"));
                        observe(
                            &rival.proposal,
                            rival.proposal.plan,
                            &work,
                            Extent::Beginning,
                            &mut field.seen,
                        );
                        let has_run_away = evidence::overrun(&work).factor >= FULL_OVERRUN;
                        (rival.expected, rival.handicap) =
                            (limit * GROWTH, if has_run_away { HANDICAP } else { 1 });
                        field.rivals.push(rival);
                    }
                }
            }
            field.spent += started.elapsed();
        }
    }

    /// False if the statement must be left alone.
    fn open_field(&mut self) -> bool {
        if let Some(known) = memory::find(self.subject.name()) {
            self.patience = known.winner_time * PATIENCE;
        }
        let shapes = vec![self.subject.execution.plan().shape()];
        let unplanned = self.has_new_values.then_some(Way::Usual).into_iter().collect();
        self.field = Some(Field { shapes, unplanned, ..Field::default() });
        !self.subject.source.query.may_read_server_settings()
    }
}

impl Referee for Race {
    fn begin(&mut self) -> Look {
        self.started = Instant::now();
        let soonest = FIRST_LOOK.max(self.subject.source.planning_time);
        Look::After(if self.has_new_values { soonest } else { soonest.max(self.patience) })
    }

    fn look(&mut self, run: &Paused) -> Verdict {
        let own_time = self.own_time();
        let step = SHORTEST_STEP.max(own_time.mul_f64(STEP));
        let go_on = Verdict::GoOn(Look::After(step));
        let counted_from = *self.counted_from.get_or_insert_with(processor_time);
        if !std::mem::replace(&mut self.is_counting, true) {
            run.start_counting();
            return go_on;
        }
        let work = run.work();
        let overrun = evidence::overrun(&work);
        let evidence = self.evidence(overrun.factor, counted_from);
        if overrun.factor < HEALTHY && evidence.is_none() && !self.has_new_values {
            self.is_counting = false;
            run.stop_counting();
            return Verdict::GoOn(Look::After(step * STEPS_UNCOUNTED));
        }
        if self.field.is_none() && (evidence.is_some() || self.has_new_values) && !self.open_field()
        {
            return Verdict::GoOn(Look::Never);
        }
        let Some(mut field) = self.field.take_if(|_| evidence.is_some() || self.is_remembered)
        else {
            return go_on;
        };
        let (share, evidence) = match evidence.filter(|_| own_time >= self.patience) {
            Some((factor, evidence)) => (share_for(factor, overrun.waste), evidence),
            None => (0.0, String::new()),
        };
        field.is_hopeless = share >= MOST_SHARE;
        if share > 0.0
            && field.unplanned.is_empty()
            && own_time >= field.plan_again_at
            && field.shapes.len() <= MOST_RIVALS
        {
            self.queue_ways(&mut field, &overrun);
            field.plan_again_at = own_time * PLANNING_STEP;
        }
        let share = share.max(if self.has_new_values { SHARE_FOR_NEW_VALUES } else { 0.0 });
        let won = self.run_rivals(run, &mut field, &work, own_time.mul_f64(share));
        self.field = Some(field);
        let Some((rival, winner, time)) = won else { return go_on };

        self.is_won = true;
        let evidence = if evidence.is_empty() {
            "a remembered plan met other values".into()
        } else {
            evidence
        };
        let abandoned_ms = self.started.elapsed().saturating_sub(time).as_secs_f64() * 1e3;
        let report = Rescue { winner: rival.way.name().into(), evidence, abandoned_ms };
        self.subject.record(
            &rival.proposal,
            &report,
            time,
            rival.way != Way::Usual || !self.is_remembered,
        );
        Verdict::Answer(winner)
    }

    fn is_in_doubt(&self) -> bool {
        self.field.is_some()
    }

    fn end(&mut self) {
        if !self.is_won && !self.spent().is_zero() {
            stats::record(Event::RacedInVain, self.spent());
            let values = self.subject.execution.hash_of_values();
            memory::note_race_in_vain(self.subject.name(), values, self.own_time());
        }
    }
}
