//! The plan that takes the place of the given one as the executor starts: a remembered plan, or a plan for this
//! run's values that a pin has asked for.

use crate::alternatives::running::Running;
use crate::alternatives::source::Obstacles;
use crate::alternatives::subject::Recipe;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Purpose;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::host::is_serializable;
use crate::pins::cache::Origin;
use crate::planner::finish::Chooser;
use crate::settings;
use crate::supervision::may_repeat;
use qjoin_core::record::events::Event;
use qjoin_core::record::remembered::{Proof, Remembered};
use qjoin_core::record::{Record, State};

/// A plan for this run's values, if a pin wants one in place of the generic plan.
pub fn custom_plan(running: &Running) -> Option<Statement> {
    if !running.source.needs_custom_plan
        || !settings::enabled()
        || !running.has_unseen_values()
        || !attempt::is_possible()
    {
        return None;
    }
    let proposal =
        running.propose(&Recipe::default(), Purpose::Asked, running.ample_planning_time());
    Some(proposal.ok()?.plan)
}

/// The record's remembered plan, if this run may have it. Tells the record if that plan has had its day.
pub fn remembered_plan(running: &Running, record: &Record) -> Option<Statement> {
    if !may_repeat() || running.source.chooser != Chooser::Search {
        return None;
    }
    let State::Remembered(remembered) = &record.state else { return None };
    // A table that has been dropped since the planning has no size to look up.
    running.current_queries()?;
    if !remembered.scale.has_tables_like(&running.given.table_sizes()) {
        running.report(&Event::TablesChanged);
        return None;
    }
    let is_like_proof =
        remembered.scale.has_run_like(running.given.cost(), running.source.is_for_cursor());
    if !is_like_proof || !is_allowed_by_settings(remembered) || !can_be_checked(running) {
        return None;
    }

    let started = Instant::now();
    let recipe = running.following(&remembered.plan, Origin::Remembered);
    let Ok(proposal) = running.propose(&recipe, Purpose::Rival, running.ample_planning_time())
    else {
        // Otherwise a catalog has just changed, and only this run has to do without it.
        if running.subject(Purpose::Rival).is_some() {
            running.report(&Event::Misfit);
        }
        return None;
    };
    if !remembered.scale.allows_own_cost(proposal.plan.cost()) {
        running.report(&Event::PlannedInVain(started.elapsed()));
        return None;
    }
    Some(proposal.plan)
}

fn is_allowed_by_settings(remembered: &Remembered) -> bool {
    settings::DEBUG_RESCUE.get() == 0
        && (remembered.proof == Proof::Rescue || settings::auto_tune())
}

/// Whether a trial of the usual plan can follow this run. Without that, nothing would notice a slow one.
fn can_be_checked(running: &Running) -> bool {
    attempt::can_have_limit()
        && !is_serializable()
        && !running.source.is_held_past_commit()
        && Obstacles::of(running.given).of_finding.is_none()
}
