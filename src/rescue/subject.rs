//! The statement that is watched: its key, its other plans, and the record of its rescue.

use super::memory::{self, Name, Win};
use crate::pg::executor::attempt;
use crate::pg::executor::execution::Execution;
use crate::pg::nodes::carrier::PlanSource;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::guc::with_settings;
use crate::pg::utils::unwind::log;
use crate::pins::cache::{Origin, as_custom};
use crate::planner::request::Request;
use crate::report::Rescue;
use crate::stats::{self, Event};
use crate::tuning::subject::Settings;
use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Duration;

/// Planning may take this many times what it took at first, and this long in any case.
const PLANNING_FACTOR: u32 = 20;
const LEAST_PLANNING_LIMIT: Duration = Duration::from_secs(1);

pub struct Subject {
    pub execution: Execution,
    pub source: PlanSource,
    /// The plan that it has without a rescue.
    pub usual: Statement,
    name: OnceCell<Name>,
}

/// A plan, with the request that can describe it.
pub struct Proposal {
    pub plan: Statement,
    pub request: Rc<Request>,
}

impl Subject {
    pub fn new(execution: Execution, source: PlanSource, usual: Statement) -> Self {
        Self { execution, source, usual, name: OnceCell::new() }
    }

    pub fn name(&self) -> Name {
        *self.name.get_or_init(|| Name::of(self.source.query, self.execution.source_text()))
    }

    /// `None` if planning fails, or gives a plan that could not answer for the usual one.
    pub fn plan(
        &self,
        request: Request,
        settings: Settings,
        uses_values: bool,
    ) -> Option<Proposal> {
        let (request, text) = (Rc::new(request), self.execution.source_text().to_owned());
        let plan = || self.execution.plan_again(self.source, &text, uses_values);
        let limit = LEAST_PLANNING_LIMIT.max(self.source.planning_time * PLANNING_FACTOR);
        let plan =
            attempt::keeping(limit, || with_settings(settings, || request.during(&text, plan)))
                .ok()?;
        (request.fits() && plan.reads_no_more_than(self.usual))
            .then_some(Proposal { plan, request })
    }

    /// A generic plan with the same joins may still read its tables in another way.
    fn text_for_a_pin(&self, winner: &Proposal) -> Vec<u8> {
        let text = winner.request.text_of(winner.plan);
        let generic = || self.plan(Request::under_plan(&text, Origin::Trial).ok()?, &[], false);
        let is_generic = self.source.is_generic && self.execution.has_parameters();
        let needs_values =
            is_generic && generic().is_none_or(|own| own.plan.shape() != winner.plan.shape());
        if needs_values { as_custom(&text) } else { text }
    }

    /// Tells EXPLAIN, the log, the counters and the memory. Later runs start with the winner if `is_kept`.
    pub fn record(&self, winner: &Proposal, report: &Rescue, run: Duration, is_kept: bool) {
        if let Ok(json) = serde_json::to_string(report) {
            winner.plan.attach_rescue(&json);
        }
        let Rescue { winner: name, evidence, abandoned_ms } = report;
        let run_ms = run.as_secs_f64() * 1e3;
        log(
            pgrx::pg_sys::DEBUG1,
            &format!(
                "qjoin rescued a statement after {abandoned_ms:.1} ms ({evidence}); {name} answered in {run_ms:.1} ms"
            ),
        );
        stats::record(Event::Rescued, Duration::from_secs_f64(abandoned_ms / 1e3));
        let (query, plan) = (self.execution.statement_text(), &self.text_for_a_pin(winner));
        let values = self.execution.hash_of_values();
        memory::note_win(
            self.name(),
            &Win { query, plan, values, abandoned_ms: *abandoned_ms, run_ms, is_kept },
        );
    }
}
