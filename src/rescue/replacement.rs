//! Starts a statement with the plan that has won its last rescue, or that a custom pin asks for.
//!
//! That happens as the executor starts, so it reaches cached plans in all sessions without touching
//! them, and the plan is made for the parameters' values.

use super::memory;
use super::subject::Subject;
use crate::pg::executor::attempt;
use crate::pg::executor::execution::Execution;
use crate::pg::nodes::carrier::PlanSource;
use crate::pg::nodes::plan::Statement;
use crate::pins::cache::Origin;
use crate::planner::request::Request;
use crate::settings;
use crate::stats::{self, Event};
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Remembered {
    pub plan: Statement,
    /// The plan whose place it takes.
    pub usual: Statement,
    /// What it took in its last race.
    pub time: Duration,
    /// That race was for other values.
    pub has_new_values: bool,
}

/// `None` leaves the generic plan to run.
pub fn for_custom_pin(execution: Execution, source: PlanSource) -> Option<Statement> {
    (execution.has_parameters() && attempt::is_possible()).then_some(())?;
    let subject = Subject::new(execution, source, execution.plan());
    Some(subject.plan(Request::default(), &[], true)?.plan)
}

pub fn may_be_remembered(source: PlanSource) -> bool {
    memory::may_have_plan(source.query) && settings::debug_rescue().is_none()
}

pub fn recall(execution: Execution, source: PlanSource, is_run: bool) -> Option<Remembered> {
    let (usual, started) = (execution.plan(), Instant::now());
    let subject = Subject::new(execution, source, usual);
    let known = memory::find(subject.name()).filter(|_| attempt::is_possible())?;
    let request = Request::under_plan(&known.plan?, Origin::Remembered).ok();
    let Some(proposal) = request.and_then(|request| subject.plan(request, &[], true)) else {
        memory::stop_using(subject.name());
        return None;
    };
    if is_run {
        stats::record(Event::Remembered, started.elapsed());
    }
    let has_new_values = known.values != execution.hash_of_values();
    Some(Remembered { plan: proposal.plan, usual, time: known.winner_time, has_new_values })
}
