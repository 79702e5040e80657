//! Rescues a statement whose plan runs away: other plans race it, and the first to end answers.
//!
//! `pg::executor::watch` pauses a run and changes plans, and `qjoin_core::schedule::race` says when.

pub mod evidence;
mod forced;
mod outcome;
mod race;

use crate::alternatives::running::Running;
use crate::alternatives::source::{Obstacles, Source};
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::executor::attempt;
use crate::pg::executor::watch::{Reading, Referee, cannot_be_left};
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::host::is_serializable;
use crate::planner::finish::Chooser;
use crate::settings;

/// Why a run of this plan may not be rescued, though rescue is on. `docs/rescue.md` explains each reason.
pub fn obstacle(
    plan: Statement,
    source: Source,
    obstacles: Obstacles,
    reading: Reading,
) -> Option<Obstacle> {
    let reason = match source.chooser {
        Chooser::Pin(_) => "its plan is pinned",
        Chooser::User => "its order is forced or hinted",
        Chooser::PostgreSQL => "qjoin has left its joins to PostgreSQL",
        _ if source.is_for_cursor() || reading == Reading::InParts => {
            "its rows are fetched in parts"
        }
        _ if reading == Reading::Copy => "COPY shows its rows as they come",
        _ if !source.finds_rows_first => "it locks or changes rows while it searches",
        _ if obstacles.of_whole.is_some() => return obstacles.of_whole,
        _ if plan.is_parallel() => "its plan is parallel",
        _ if plan.nodes().any(cannot_be_left) => "it locks rows",
        _ if is_serializable() => "the transaction is SERIALIZABLE",
        _ if !attempt::can_have_limit() => {
            "it runs inside a parallel query, a COMMIT or another race"
        }
        _ => return plan.obstacle_to_holding_rows(),
    };
    Some(Obstacle::new(reason))
}

/// Who decides when to look at this run, and whether another plan answers.
pub fn referee(running: Running, has_remembered_plan: bool) -> Box<dyn Referee> {
    match settings::DEBUG_RESCUE.get() {
        0 => Box::new(race::Judge::new(running, has_remembered_plan)),
        seed => Box::new(forced::Forced::new(running, seed)),
    }
}
