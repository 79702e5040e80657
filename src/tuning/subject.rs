//! The statement under test: planned in some way, and run under some plan.

use super::feedback;
use crate::order_syntax;
use crate::pg::guc::with_settings;
use crate::pg::nodes::Query;
use crate::pg::plan::Statement;
use crate::pg::statement::Analysed;
use crate::pg::subtransaction::Failure;
use crate::pg::trial::{self, Run, Values};
use crate::pins::cache::Pin;
use crate::planner::request::Request;
use crate::planner::{Observation, Signature, Variation, session};
use std::cell::Cell;
use std::ffi::CStr;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub type Settings = &'static [(&'static CStr, &'static CStr)];

/// What every plan but the current one is made and run under.
pub const UNHINDERED: Settings =
    &[(c"qjoin.enabled", c"on"), (c"qjoin.force_order", c""), (c"qjoin.min_relations", c"2")];

pub struct Subject<'a> {
    pub statement: &'a Analysed,
    pub query: Query,
    /// At least one.
    pub sets: Vec<Values>,
}

/// A plan in the form that a pin takes.
pub struct Described {
    pub text: Vec<u8>,
    pub searches: Vec<Signature>,
}

/// One run, for one set of values.
#[derive(Clone, Copy)]
pub struct Timing {
    pub planning: Duration,
    pub run: Duration,
    pub is_cut_short: bool,
    /// It had to wait for pages that a second run will find in memory.
    pub was_cold: bool,
}

impl Timing {
    pub fn total(self) -> Duration {
        self.planning + self.run
    }
}

/// A request to plan under `plan` as if it were pinned.
pub fn under_plan(plan: &[u8]) -> Result<Request, &'static str> {
    let pin = Pin { id: None, orders: Ok(order_syntax::parse(plan)?) };
    Ok(Request { pin: Some(Rc::new(pin)), ..Request::default() })
}

fn describe(request: &Request, plan: Statement) -> Described {
    let (mut texts, mut searches) = (Vec::new(), Vec::new());
    for layout in request.layouts.borrow().iter() {
        if let Some(tree) = layout.tree(plan) {
            texts.push(layout.text(&tree));
            searches.push(layout.signature());
        }
    }
    Described { text: texts.join(&b"; "[..]), searches }
}

impl Subject<'_> {
    /// Plans without running. `None` if that fails or takes longer than `limit`.
    pub fn propose(
        &self,
        set: usize,
        settings: &[(&CStr, &CStr)],
        variation: Variation,
        limit: Duration,
    ) -> Option<Described> {
        let request = Rc::new(Request { variation, ..Request::default() });
        let plan = || {
            let plan = || self.statement.plan_for(self.query, self.sets[set]).plan;
            describe(
                &request,
                with_settings(settings, || session::with_request(self.statement, &request, plan)),
            )
        };
        match trial::in_scratch_memory(|| trial::within(limit, plan)) {
            Ok(described) => described,
            Err(failure) if failure.ends_statement() => failure.raise(),
            Err(_) => None,
        }
    }

    /// Plans and runs under `plan`, or as the session would if there is none. What the run has seen
    /// is added to `seen`. `Ok(None)` if the plan does not fit.
    pub fn time(
        &self,
        set: usize,
        plan: Option<&[u8]>,
        limit: Duration,
        seen: &mut Vec<Observation>,
    ) -> Result<Option<Timing>, Failure> {
        let Ok(request) = plan.map_or(Ok(Request::default()), under_plan).map(Rc::new) else {
            return Ok(None);
        };
        let settings = if plan.is_some() { UNHINDERED } else { &[] };
        trial::in_scratch_memory(|| {
            let (planned, run) = (Cell::new(None), Run::default());
            let (fetched, started) = (trial::pages_fetched(), Instant::now());
            let finished = trial::within(limit, || {
                let plan = || self.statement.plan_for(self.query, self.sets[set]);
                let made = with_settings(settings, || {
                    session::with_request(self.statement, &request, plan)
                });
                planned.set(Some((made.plan, made.time)));
                let fits = request.misfit.borrow().is_none() || request.pin.is_none();
                fits.then(|| self.statement.run(made.plan, self.sets[set], &run))
            })?;
            let elapsed = started.elapsed();
            if finished == Some(None) {
                return Ok(None);
            }

            let finished = finished.flatten();
            if let Some((plan, _)) = planned.get() {
                feedback::observe(
                    &request.layouts.borrow(),
                    plan,
                    run.outputs(),
                    finished.is_some(),
                    seen,
                );
            }
            let planning = planned.get().map_or(elapsed, |(_, time)| time);
            Ok(Some(Timing {
                planning,
                run: finished.unwrap_or(elapsed.saturating_sub(planning)),
                is_cut_short: finished.is_none(),
                was_cold: trial::pages_fetched() > fetched,
            }))
        })
    }
}
