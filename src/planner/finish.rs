//! What is left to do once PostgreSQL has made the plan.

use crate::pg::nodes::plan::Statement;
use crate::pg::utils::host::lock;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pins::cache::Origin;
use crate::pins::usage;
use crate::planner::hedges::stages::Planned;
use crate::planner::paths::joined::{Choice, Joined};
use crate::planner::report::layout::Layout;
use crate::planner::report::outcome::{PinUse, Search, Skip};
use crate::planner::report::used_order::FinishedPlan;
use crate::planner::session::Planning;
use crate::report::Rewritten;
use crate::stats;
use crate::stats::Event;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::Duration;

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
    /// qjoin has left the search to it.
    PostgreSQL,
    /// qjoin's own search.
    Search,
    /// With `qjoin.force_order` or hints.
    User,
    /// The stored pin with this id.
    Pin(i64),
}

impl Chooser {
    fn of(search: &Search) -> Self {
        if let PinUse::Used(Origin::Stored { id, .. }) = search.remarks.pin {
            return Self::Pin(id);
        }
        match search.outcome.as_deref() {
            Ok(Joined { choice: Choice::Written, .. }) => Self::User,
            Ok(_) => Self::Search,
            Err(Skip(Some(Event::Hinted), _)) => Self::User,
            Err(_) => Self::PostgreSQL,
        }
    }
}

impl Planning {
    /// Lets the hedges and labels act on the finished plan, and leaves the searches' reports in it if they may be
    /// asked for later. Returns whether `describe` is still to be called.
    pub fn finish(&mut self, plan: Statement, plan_use: PlanUse) -> bool {
        if self.searches.is_empty() && !self.hides_join {
            return false;
        }
        if self.searches.is_empty()
            && self.request.is_some()
            && plan.attached::<Rewritten>().is_none()
        {
            plan.attach(&Rewritten(String::new()));
        }
        // The plan is sound even if this fails.
        let _ = catch_own_panic(|| {
            for search in &self.searches {
                apply_hedges(plan, search);
            }
        });
        if self.labels().has_no_jit {
            plan.compile_as_if(f64::NEG_INFINITY);
        }
        if self.may_scroll && self.searches.iter().any(has_changed_the_plan) {
            plan.let_joins_scroll();
        }
        // A cached plan must be made again when the pins change.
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

    /// Who has chosen the statement's joins. `None` if it has none.
    pub fn chooser(&self) -> Option<Chooser> {
        if self.has_chosen_form() {
            return Some(Chooser::Search);
        }
        let of_searches = self.searches.iter().map(Chooser::of).max();
        if of_searches.is_some() || !self.hides_join {
            return of_searches;
        }
        // The only choice was that of the statement's form.
        Some(match self.pinnings.first().map(|pinning| pinning.pin.origin) {
            Some(Origin::Stored { id, .. }) => Chooser::Pin(id),
            Some(_) => Chooser::PostgreSQL,
            None => Chooser::Search,
        })
    }

    /// Whether some join is likely to give no row, and has been planned to find that out early.
    pub fn expects_an_empty_join(&self) -> bool {
        let is_likely_empty =
            |search: &Search| search.outcome.as_deref().is_ok_and(Joined::is_likely_empty);
        self.searches.iter().any(is_likely_empty)
    }

    /// Whether the statement is rewritten by qjoin's own choice, and not by a pin's.
    fn has_chosen_form(&self) -> bool {
        self.is_another_form && self.pinnings.is_empty()
    }

    /// Whether qjoin has chosen the statement's form, or its search any of the joins.
    pub fn has_searched(&self) -> bool {
        self.has_chosen_form()
            || self.searches.iter().any(|search| Chooser::of(search) == Chooser::Search)
    }

    /// Whether there is nothing to follow in the statement's runs: unique keys prove that each join gives at
    /// most one row, and none has a condition that could fail under one plan and not under another.
    pub fn is_harmless_lookup(&self) -> bool {
        if self.is_another_form {
            return false;
        }
        self.searches.iter().all(|search| {
            search.outcome.as_ref().is_ok_and(|joined| {
                joined.is_one_row() && !joined.rel.has_condition_that_can_fail()
            })
        })
    }

    /// The plan in the form that a pin takes. It must be called before `finish`.
    pub fn text_of(&self, plan: Statement) -> Vec<u8> {
        let finished = FinishedPlan::new(plan);
        let used = self.searches.iter().filter(|search| finished.uses(search));
        let layouts: Vec<_> = used.map(|search| finished.layout(search)).collect();
        Layout::text_of_plan(&layouts, plan)
    }

    /// Writes the searches' reports into the plan, and answers the request. It uses the searches up. The plan is
    /// sound even if this fails.
    pub fn describe(&mut self, plan: Statement) {
        let _ = catch_own_panic(|| self.attach_reports(plan));
    }

    /// Notes where the pin did not fit, counts its use, and returns the first reason for a misfit.
    /// Of the pins of several views, only the first tells why it did not fit.
    fn account_for_pins(&self, searches: &mut [Search], plan: Statement) -> Option<Vec<u8>> {
        let pinning = self.pinnings.first()?;
        let mut first_reason = None;
        let mut is_used = false;
        let mut tags = BTreeSet::new();
        for search in searches {
            match &search.remarks.pin {
                &PinUse::Used(origin) => {
                    is_used = true;
                    if let Origin::Stored { id, key } = origin {
                        tags.insert(usage::tag(key, id));
                    }
                }
                PinUse::Misfit(misfit) if pinning.was_meant(misfit) => {
                    let subject = match pinning.pin.id() {
                        Some(id) => format!("pin {id}"),
                        None => "the plan".to_owned(),
                    };
                    let note = [subject.as_bytes(), b" was ignored: ", &misfit.reason].concat();
                    search.remarks.notes.push(note);
                    if first_reason.is_none() {
                        first_reason = Some(misfit.reason.clone());
                    }
                }
                _ => {}
            }
        }
        if !tags.is_empty() {
            plan.attach(&usage::Tags(tags));
        }
        // `qjoin.stats` counts only stored pins.
        if pinning.pin.id().is_some() {
            if first_reason.is_some() {
                stats::record(Event::PinIgnored, Duration::ZERO);
            } else if is_used {
                stats::record(Event::PinUsed, Duration::ZERO);
            }
        }
        first_reason
    }

    fn attach_reports(&mut self, plan: Statement) {
        let finished = FinishedPlan::new(plan);
        let mut searches = std::mem::take(&mut self.searches);
        // PostgreSQL may have planned a subquery in two ways, and kept only one.
        searches.retain(|search| finished.uses(search));
        let misfit = self.account_for_pins(&mut searches, plan);
        if let Some(request) = &self.request {
            let layouts = searches.iter().map(|search| finished.layout(search)).collect();
            let mut answer = lock(&request.answer);
            answer.layouts = layouts;
            answer.misfit = misfit;
            answer.searched_for = Some(plan.shape());
        }
        // The outermost search comes last, and is the one that a reader wants first.
        let reports: Vec<_> =
            searches.into_iter().rev().filter_map(|search| finished.report(search)).collect();
        if !reports.is_empty() {
            plan.attach(&reports);
        }
    }
}

/// Gives the hedges of one search their last turn, on the finished plan.
fn apply_hedges(plan: Statement, search: &Search) {
    let Ok(joined) = &search.outcome else {
        return;
    };
    let remarks = &search.remarks;
    let has_raised_estimate =
        remarks.corrections.iter().any(|correction| correction.after > correction.before);
    let planned = Planned {
        plan,
        most_cost: search.most_cost,
        is_likely_empty: joined.is_likely_empty(),
        has_raised_estimate,
        offers: &remarks.hedges.offers,
    };
    remarks.hedges.apply(|hedge| hedge.after_planning(&planned));
}

/// Whether a search has ordered its join, or has left PostgreSQL other estimates than its own.
fn has_changed_the_plan(search: &Search) -> bool {
    search.outcome.is_ok() || !search.remarks.corrections.is_empty()
}
