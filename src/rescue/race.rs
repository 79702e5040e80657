//! Carries out a race's schedule on a paused run.

use crate::alternatives::feedback::{Extent, observe};
use crate::alternatives::kinds::{KINDS, Kind};
use crate::alternatives::running::Running;
use crate::alternatives::subject::Unplanned;
use crate::alternatives::subject::{Proposal, Recipe};
use crate::pg::executor::states::NodeWork;
use crate::pg::executor::watch::rival;
use crate::pg::executor::watch::rival::{RivalOutcome, Winner};
use crate::pg::executor::watch::{Look, Paused, Referee, Verdict};
use crate::pg::utils::clock::{Instant, processor_time};
use crate::pg::utils::host::current_timestamp;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::planner::orders::variation::Observation;
use crate::rescue::evidence;
use crate::rescue::evidence::{Overrun, SLOW_PACE, USUAL_PACE};
use crate::rescue::outcome::{Lesson, Win, note_race_in_vain, note_win, plan_rival};
use pgrx::pg_sys::DEBUG2;
use qjoin_core::record::State;
use qjoin_core::record::remembered::Remembered;
use qjoin_core::schedule::race::Planned;
use qjoin_core::schedule::race::{
    self, Evidence, FULL_OVERRUN, Forecast, LEAST_OVERRUN, Race, Turn,
};
use std::ops::Range;
use std::time::Duration;

/// The bounds of a rival's forecast. A turn must have time to start an executor, and a disabled node's cost
/// must not overflow a duration.
const LEAST_FORECAST_SECONDS: f64 = 3e-4;
const MOST_FORECAST_SECONDS: f64 = 1e6;

/// A way of planning a rival.
#[derive(Clone)]
enum Way {
    /// It has won before, but the usual plan has too.
    Contested(Remembered),
    BoundValues,
    Usual,
    Other(Kind),
}

impl Way {
    fn name(&self) -> &'static str {
        match self {
            Self::Contested(_) => "a remembered plan",
            Self::BoundValues => "a plan for the bound values",
            Self::Usual => "the usual plan",
            Self::Other(kind) => kind.winners_name,
        }
    }
}

/// The referee of a real rescue.
pub struct Judge {
    race: Race,
    running: Running,
    has_remembered_plan: bool,
    started: Instant,
    field: Field,
}

/// What a race has found out about its run and its rivals.
#[derive(Default)]
struct Field {
    /// The processor's time when counting first began.
    counted_from: Option<Duration>,
    /// The last counts, what they show, and that in words.
    work: Vec<NodeWork>,
    overrun: Option<Overrun>,
    evidence: String,
    /// The ways of planning a rival that have been queued, by number, and how many the schedule knows of.
    ways: Vec<Way>,
    announced: usize,
    rivals: Vec<(Way, Proposal)>,
    /// A plan like the first one, which says what its nodes stand for.
    twin: Option<Proposal>,
    seen: Vec<Observation>,
}

/// What the schedule acts on during one look at the run.
struct Track<'a> {
    running: &'a Running,
    started: Instant,
    field: &'a mut Field,
    run: &'a Paused<'a>,
    winner: Option<Winner>,
}

impl Judge {
    pub fn new(running: Running, has_remembered_plan: bool) -> Self {
        Self {
            race: Race::new(running.source.planning_time),
            running,
            has_remembered_plan,
            started: Instant::now(),
            field: Field::default(),
        }
    }
}

impl Referee for Judge {
    fn begin(&mut self) -> Look {
        self.started = Instant::now();
        Look::After(self.race.first_look())
    }

    fn look(&mut self, run: &Paused) -> Verdict {
        let running = &self.running;
        let started = self.started;
        let mut track = Track { running, started, field: &mut self.field, run, winner: None };
        let (rival, time) = match self.race.look(&mut track) {
            race::Verdict::LookAgainAfter(step) => return Verdict::GoOn(Look::After(step)),
            race::Verdict::Won { rival, time } => (rival, time),
        };
        let Track { field, winner, .. } = track;
        let (way, proposal) = &field.rivals[rival];
        let lesson = match way {
            Way::Usual if self.has_remembered_plan => Lesson::UsualPlanIsFaster,
            _ => Lesson::WinnerIsFaster,
        };
        let win = Win {
            name: way.name(),
            evidence: &field.evidence,
            abandoned: started.elapsed().saturating_sub(time),
            time,
            had_remembered_plan: self.has_remembered_plan,
            lesson,
        };
        note_win(running, proposal, win);
        winner.map_or(Verdict::GoOn(Look::Never), Verdict::Answer)
    }

    fn is_in_doubt(&self) -> bool {
        self.race.is_in_doubt()
    }

    fn give_way(&mut self) -> Duration {
        if !self.race.spent().is_zero() {
            let time = self.started.elapsed().saturating_sub(self.race.spent());
            note_race_in_vain(&self.running, time, self.race.spent());
        }
        self.race.spent()
    }
}

impl Field {
    /// Plans a rival within `limit`, and enters it in the race unless a plan like it is there already.
    fn enter(&mut self, running: &Running, way: Way, limit: Duration) -> Planned {
        let first = running.execution.plan();
        if let Some(twin) = &self.twin {
            observe(&twin.answer, (first, &self.work), Extent::Middle, &mut self.seen);
        }
        let recipe = match &way {
            Way::Contested(remembered) => running.following(&remembered.plan, Origin::Trial),
            Way::BoundValues => Recipe::default(),
            Way::Usual => running.usual(),
            Way::Other(kind) => kind.recipe(&self.seen),
        };
        let proposal = match plan_rival(running, recipe, limit) {
            Ok(proposal) => proposal,
            Err(Unplanned::Stopped) => return Planned::Stopped,
            Err(Unplanned::Failed) => return Planned::Failed,
        };
        let time = match &way {
            Way::Contested(remembered) => remembered.time,
            _ => {
                let seconds = proposal.plan.cost() * USUAL_PACE;
                Duration::from_secs_f64(
                    seconds.clamp(LEAST_FORECAST_SECONDS, MOST_FORECAST_SECONDS),
                )
            }
        };
        let is_best_informed = matches!(&way, Way::Other(kind) if kind.is_observed());
        let shape = proposal.plan.shape();
        let mut rival = None;
        if shape == first.shape() {
            self.twin.get_or_insert(proposal);
        } else if self.rivals.iter().all(|(_, other)| other.plan.shape() != shape) {
            rival = Some(self.rivals.len());
            self.rivals.push((way, proposal));
        }
        Planned::Done(Forecast { rival, time, is_best_informed })
    }
}

impl race::Track for Track<'_> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn count_rows(&mut self, is_on: bool) {
        self.field.counted_from.get_or_insert_with(processor_time);
        self.run.count_rows(is_on);
    }

    fn evidence(&mut self, spent: Duration) -> Evidence {
        let field = &mut *self.field;
        field.work = self.run.work();
        let overrun = evidence::overrun(&field.work);
        let mut factor = overrun.factor;
        let waste = overrun.waste;
        field.overrun = Some(overrun);

        // Only the processor's time counts, since another plan would wait for the same locks and disks.
        let counted_from = field.counted_from.unwrap_or_default();
        let busy = processor_time().saturating_sub(counted_from + spent);
        let pace = busy.as_secs_f64() / self.running.execution.plan().cost();
        if factor >= LEAST_OVERRUN {
            field.evidence = format!("{factor:.0} times the planned rows");
        } else if pace > SLOW_PACE {
            field.evidence = format!("{:.0} times the usual time for its cost", pace / USUAL_PACE);
            factor = LEAST_OVERRUN;
        }
        Evidence { overrun: factor, waste }
    }

    fn patience(&mut self) -> Duration {
        let record = self.running.entry.record().unwrap_or_default();
        let patience = record.patience(current_timestamp());
        if let State::Contested(remembered, _) = record.state {
            self.field.ways.push(Way::Contested(remembered));
        }
        patience
    }

    fn queue_rivals(&mut self, is_first_time: bool) -> Range<usize> {
        let Field { overrun, ways, announced, .. } = &mut *self.field;
        if is_first_time {
            if self.running.has_unseen_values() {
                ways.push(Way::BoundValues);
            }
            ways.push(Way::Usual);
        }
        if let Some(overrun) = overrun {
            for kind in KINDS {
                // A kind that cannot learn from the rows seen would give the same plan again.
                if (kind.suits_rescue)(&overrun.symptoms) && (is_first_time || kind.can_learn()) {
                    ways.push(Way::Other(kind));
                }
            }
        }
        let first_new = std::mem::replace(announced, ways.len());
        first_new..ways.len()
    }

    fn plan(&mut self, way: usize, limit: Duration) -> Planned {
        let way = self.field.ways[way].clone();
        self.field.enter(self.running, way, limit)
    }

    fn run(&mut self, rival: usize, limit: Duration) -> Turn {
        let (way, proposal) = &self.field.rivals[rival];
        match rival::race(self.run, proposal.plan, limit) {
            RivalOutcome::Won(winner) => {
                self.winner = Some(winner);
                Turn::Won
            }
            RivalOutcome::Stopped(work) => {
                let name = way.name();
                let limit_ms = limit.as_secs_f64() * 1e3;
                log(DEBUG2, &format!("qjoin stopped {name} after {limit_ms:.1} ms"));
                let seen = &mut self.field.seen;
                observe(&proposal.answer, (proposal.plan, &work), Extent::Beginning, seen);
                Turn::Stopped { has_run_away: evidence::overrun(&work).factor >= FULL_OVERRUN }
            }
            RivalOutcome::Failed => Turn::Failed,
        }
    }
}
