//! `qjoin.tune`: races a statement's plans, and says whether one wins clearly.
//!
//! `qjoin_core::schedule::budget` says which plan gets a trial, and for how long. [`bench`] runs the trials on
//! all sets of values, and [`standings`] keeps their times.

mod bench;
mod generic;
pub mod standings;

use crate::alternatives::subject::{Recipe, Subject};
use crate::pg::utils::clock::Instant;
use crate::pg::utils::guc::Setting;
use crate::pins::cache::Origin;
use crate::planner::orders::variation::Variation;
use crate::settings;
use bench::Bench;
use qjoin_core::schedule::budget;
use standings::Standings;
use std::time::Duration;

const ENABLED: Setting = (c"qjoin.enabled", c"on");

/// What every plan but the current one is made under.
pub const UNHINDERED: &[Setting] =
    &[ENABLED, (c"qjoin.force_order", c""), (c"qjoin.min_relations", c"2")];

/// Races plans for a statement, which `sets` has once for each set of values. The `budget` has been running
/// since `started`. `None` if the statement has no join.
pub fn race(
    sets: &[Subject],
    has_parameters: bool,
    started: Instant,
    budget: Duration,
) -> Option<Standings> {
    let deadline = started + budget;
    let first_set = &sets[0];
    let current = first_set.describe(&as_the_session_plans(), deadline.time_left());
    if current.as_ref().is_some_and(|current| current.joins.is_empty()) {
        return None;
    }

    let mut bench = Bench::new(sets, current.as_ref(), started, budget);
    if has_parameters
        && let Some(custom) = &current
        && let Some(generic) = generic::find(first_set, custom, deadline.time_left())
    {
        bench.enter_generic(generic, budget::first_limit(budget));
    }
    budget::search(budget, &mut bench);

    let mut standings = bench.into_standings();
    if let Some(winner) = standings.winner
        && standings.is_generic_slow
    {
        let plan = &mut standings.entrants[winner].plan;
        *plan = generic::for_prepared_statement(first_set, plan, budget);
    }
    Some(standings)
}

/// The recipe by which the session's own plan can be described. That takes qjoin's hook, which is told to leave
/// the joins to PostgreSQL if the session has qjoin off.
fn as_the_session_plans() -> Recipe {
    let variation = if settings::enabled() { Variation::None } else { Variation::Stock };
    Recipe { variation, ..Recipe::default() }.with(&[ENABLED])
}

/// The recipe that a pin of this plan would lead to.
fn following(plan: &[u8]) -> Recipe {
    Recipe::following(plan, Origin::Trial).with(UNHINDERED)
}
