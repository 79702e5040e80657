//! What is left to do once PostgreSQL has made the plan.

use super::hedges::stages::Planned;
use super::report::outcome::{PinUse, Search};
use super::report::pin_use::account_for_pins;
use super::report::used_order::FinishedPlan;
use super::session::Planning;
use crate::pg::Statement;
use crate::pg::utils::unwind::catch_own_panic;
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
    pub fn finish(&self, plan: Statement, plan_use: PlanUse) -> bool {
        if self.searches.borrow().is_empty() {
            return false;
        }
        // The plan is sound even if this fails.
        let _ = catch_own_panic(|| {
            self.searches.borrow().iter().for_each(|search| hedge(plan, search));
        });
        if self.labels().has_no_jit {
            plan.compile_as_if(f64::NEG_INFINITY);
        }
        if let Some(pins) = self.pins {
            pins.add_dependent(plan);
        }
        // A pin's use is counted from the report.
        if plan_use == PlanUse::Unknown || self.request.is_some() || self.has_stored_pin() {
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
            _ if search.is_dictated() => Chooser::User,
            _ if search.outcome.is_ok() => Chooser::Search,
            _ => Chooser::PostgreSQL,
        };
        self.searches.borrow().iter().map(of).max()
    }

    /// Whether unique keys prove that each join gives at most one row.
    pub fn joins_single_rows(&self) -> bool {
        self.searches
            .borrow()
            .iter()
            .all(|search| search.outcome.as_ref().is_ok_and(|joined| joined.is_one_row()))
    }

    /// The plan is sound even if describing it fails.
    pub fn describe(&self, plan: Statement) {
        let _ = catch_own_panic(|| self.attach_reports(plan));
    }

    fn attach_reports(&self, plan: Statement) {
        let finished = FinishedPlan::new(plan);
        let mut searches = self.searches.take();
        searches.retain(|search| finished.uses(search));
        let misfit = account_for_pins(&self.pinnings, &mut searches, plan);
        if let Some(request) = &self.request {
            request
                .layouts
                .replace(searches.iter().map(|search| finished.layout(search)).collect());
            request.misfit.replace(misfit);
            request.searched_for.set(Some(plan.top()));
        }
        // The outermost search comes last, and is the one that a reader wants first.
        let reports: Vec<_> =
            searches.into_iter().rev().filter_map(|search| finished.report(search)).collect();
        if !reports.is_empty() {
            plan.attach(&Reports(reports));
        }
    }
}

fn hedge(plan: Statement, Search { outcome, remarks, .. }: &Search) {
    let Ok(joined) = outcome else { return };
    remarks.hedges.after_planning(&Planned {
        plan,
        join: joined.rel,
        is_likely_empty: joined.is_likely_empty(),
        has_raised_estimate: remarks.corrections.iter().any(|each| each.after > each.before),
        offers: &remarks.hedges.offers,
    });
}
