//! Rescues a statement whose plan runs away: other plans race it, and the first to end answers.
//!
//! `pg::executor::watch` pauses a run and changes plans, and `qjoin_core::schedule::race` says when.

mod evidence;
mod forced;
mod outcome;
mod race;

use crate::alternatives::running::{Running, Source};
use crate::pg::executor::attempt;
use crate::pg::executor::watch::{Reading, Referee, cannot_be_left};
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::host::is_serializable;
use crate::planner::finish::Chooser;
use crate::settings;
use std::time::Duration;

/// Why a run of this plan may not be rescued, in the server's encoding. `docs/rescue.md` explains each.
pub fn obstacle(
    plan: Statement,
    query: Query,
    source: Source,
    reading: Reading,
) -> Option<Vec<u8>> {
    let reason = match source.chooser {
        _ if !settings::rescue() => "qjoin.rescue is off",
        Chooser::Pin(_) => "its plan is pinned",
        Chooser::User => "its order is forced or hinted",
        Chooser::PostgreSQL => "qjoin has left its joins to PostgreSQL",
        _ if source.is_for_cursor() || reading == Reading::InParts => {
            "its rows are fetched in parts"
        }
        _ if reading == Reading::Copy => "COPY shows its rows as they come",
        _ if !query.finds_rows_before_it_writes() => "it locks or changes rows while it searches",
        _ if let Some(function) = source.unsafe_function => return Some(function.reason()),
        _ if plan.is_parallel() => "its plan is parallel",
        _ if plan.nodes().any(cannot_be_left) => {
            "it locks rows, or has a sample scan, a foreign scan or another extension's scan"
        }
        _ if is_serializable() => "the transaction is SERIALIZABLE",
        _ if !attempt::can_have_limit() => {
            "it runs inside a parallel query, a COMMIT or another race"
        }
        _ => return None,
    };
    Some(reason.into())
}

/// `remembered_time` is what the plan took when it won, if it is a remembered one.
pub fn referee(running: Running, remembered_time: Option<Duration>) -> Box<dyn Referee> {
    match settings::DEBUG_RESCUE.get() {
        0 => Box::new(race::Judge::new(running, remembered_time)),
        seed => Box::new(forced::Forced::new(running, seed)),
    }
}
