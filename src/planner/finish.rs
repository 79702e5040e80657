//! What is left to do once PostgreSQL has made the plan.

use super::hedges::stages::Planned;
use super::paths::joined::{Choice, Joined};
use super::report::outcome::{PinUse, Search, Skip};
use super::report::pin_use::account_for_pins;
use super::report::used_order::FinishedPlan;
use super::session::Planning;
use crate::pg::{Statement, catch_own_panic};
use crate::pins::cache::Origin;
use crate::report::Reports;
use serde::{Deserialize, Serialize};

/// When a plan's report can be asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PlanUse {
    /// Never: the plan runs once and is dropped.
    Run,
    /// Straight away, while the planner's memory is still there.
    Explained,
    /// At any time, from the plan cache.
    Unknown,
}

/// Who has chosen a plan's joins. Of several, the last in this list counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Chooser {
    PostgreSQL,
    Search,
    /// It is a remembered plan.
    Memory,
    /// With `qjoin.force_order` or hints.
    User,
    Pin(i64),
}

impl Planning {
    /// Leaves the searches' reports in the plan if they may be asked for later. Returns whether
    /// `describe` is still to be called.
    pub fn finish(&mut self, plan: Statement, plan_use: PlanUse) -> bool {
        if self.searches.is_empty() {
            return false;
        }
        // The plan is sound even if this fails.
        let _ = catch_own_panic(|| {
            self.searches.iter().for_each(|search| hedge(plan, search));
        });
        if self.labels().has_no_jit {
            plan.compile_as_if(f64::NEG_INFINITY);
        }
        if let Some(pins) = self.pins {
            pins.add_dependent(plan);
        }
        // A pin's use is counted from the report.
        if plan_use == PlanUse::Unknown || self.pending.is_some() || self.has_stored_pin() {
            self.describe(plan);
            return false;
        }
        plan_use == PlanUse::Explained
    }

    /// `None` if the statement has no join.
    pub fn chooser(&self) -> Option<Chooser> {
        let of = |search: &Search| match search.remarks.pin {
            PinUse::Used(Origin::Stored { id, .. }) => Chooser::Pin(id),
            PinUse::Used(Origin::Remembered) => Chooser::Memory,
            _ => match search.outcome.as_deref() {
                Ok(Joined { choice: Choice::Written, .. }) | Err(Skip::Hinted) => Chooser::User,
                Ok(_) => Chooser::Search,
                Err(_) => Chooser::PostgreSQL,
            },
        };
        self.searches.iter().map(of).max()
    }

    /// Whether unique keys prove that each join gives at most one row.
    pub fn joins_single_rows(&self) -> bool {
        self.searches
            .iter()
            .all(|search| search.outcome.as_ref().is_ok_and(|joined| joined.is_one_row()))
    }

    /// The plan is sound even if describing it fails.
    pub fn describe(&mut self, plan: Statement) {
        let _ = catch_own_panic(|| self.attach_reports(plan));
    }

    fn attach_reports(&mut self, plan: Statement) {
        let finished = FinishedPlan::new(plan);
        let mut searches = std::mem::take(&mut self.searches);
        searches.retain(|search| finished.uses(search));
        let misfit = account_for_pins(&self.pinnings, &mut searches, plan);
        if let Some(pending) = &self.pending {
            let layouts = searches.iter().map(|search| finished.layout(search)).collect();
            let mut answer = pending.answer();
            (answer.layouts, answer.misfit) = (layouts, misfit);
            answer.searched_for = Some(plan.top().as_ptr().addr());
        }
        // The outermost search comes last, and is the one that a reader wants first.
        let reports: Vec<_> =
            searches.into_iter().rev().filter_map(|search| finished.report(search)).collect();
        if !reports.is_empty() {
            plan.attach(&Reports(reports));
        }
    }
}

fn hedge(plan: Statement, &Search { ref outcome, ref remarks, most_cost, .. }: &Search) {
    let Ok(joined) = outcome else { return };
    let has_raised_estimate = remarks.corrections.iter().any(|each| each.after > each.before);
    let (is_likely_empty, offers) = (joined.is_likely_empty(), &remarks.hedges.offers);
    let planned = Planned { plan, most_cost, is_likely_empty, has_raised_estimate, offers };
    remarks.hedges.apply(|hedge| hedge.after_planning(&planned));
}
