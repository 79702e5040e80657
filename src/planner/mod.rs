//! One join search, from the planner's relations to the joined relation.

mod affinity;
mod aliases;
mod build;
mod candidates;
pub mod capture;
mod extract;
mod first_rows;
mod flatten;
mod forced;
mod member;
pub mod order_syntax;
mod ordering;
pub mod session;
mod used_order;

use crate::pg::catch_own_panic;
use crate::pg::nodes::{Rel, Root};
use crate::settings;
use crate::stats::{self, Event};
use member::{Joined, Member};
use qjoin_core::graph::MAX_RELATIONS;
use qjoin_core::options::Solver;
use std::time::Instant;

/// Why a search went to PostgreSQL instead.
pub enum Skip {
    TooFewRelations,
    TooManyRelations,
    NoLegalOrder,
    InternalError(String),
}

impl Skip {
    fn reason(&self) -> String {
        match self {
            Self::TooFewRelations => "fewer relations than qjoin.min_relations".into(),
            Self::TooManyRelations => format!("more than {MAX_RELATIONS} relations"),
            Self::NoLegalOrder => "found no order that PostgreSQL accepts".into(),
            Self::InternalError(message) => format!("internal error: {}", message.escape_default()),
        }
    }
}

/// Joins `inputs`, or returns `None` with the planner's state as it was, for PostgreSQL to do it.
pub fn search(root: Root, inputs: &[Rel]) -> Option<Rel> {
    if !session::is_active() {
        return None;
    }
    if flatten::can_postpone(root, inputs) {
        return Some(Rel::postponed(inputs));
    }
    let started = Instant::now();
    let inputs = flatten::expand(inputs);
    let checkpoint = root.checkpoint();
    let mut notes = Vec::new();
    let attempt = catch_own_panic(|| attempt(root, &inputs, &mut notes));
    let outcome = attempt.unwrap_or_else(|message| Err(Skip::InternalError(message)));
    if outcome.is_err() {
        root.roll_back(checkpoint);
    }
    let time = started.elapsed();
    stats::record(event(&outcome), time);
    let joined = outcome.as_ref().ok().map(|joined| joined.rel);
    session::record(session::Search {
        outcome: outcome.map(Into::into),
        relations: inputs.len(),
        notes,
        time,
    });
    joined
}

fn attempt(root: Root, inputs: &[Rel], notes: &mut Vec<Vec<u8>>) -> Result<Joined, Skip> {
    if inputs.len() < settings::min_relations() {
        return Err(Skip::TooFewRelations);
    }
    if inputs.len() > MAX_RELATIONS {
        return Err(Skip::TooManyRelations);
    }
    let members: Vec<_> = inputs.iter().map(|&rel| Member::new(root, rel)).collect();
    match forced::join(root, &members, notes) {
        Some(joined) => Ok(joined),
        None => ordering::join(root, members, notes),
    }
}

fn event(outcome: &Result<Joined, Skip>) -> Event {
    match outcome.as_ref().map(|joined| joined.solved.as_ref().map(|(_, solution)| solution.solver))
    {
        Ok(None) => Event::Forced,
        Ok(Some(Solver::Anneal)) => Event::Anneal,
        Ok(Some(Solver::Greedy)) => Event::Greedy,
        Ok(Some(_)) => Event::Exact,
        Err(Skip::TooFewRelations) => Event::TooFewRelations,
        Err(Skip::TooManyRelations) => Event::TooManyRelations,
        Err(Skip::NoLegalOrder) => Event::NoLegalOrder,
        Err(Skip::InternalError(_)) => Event::InternalError,
    }
}
