//! The statement under test: planned in some way, and run under some plan.

use super::entrants::SEARCHES_VARIED;
use super::feedback::{self, Extent};
use super::neighbours;
use crate::pg::executor::trial::{self, Run, Values};
use crate::pg::nodes::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::parser::statement::Analysed;
use crate::pg::utils::guc::with_settings;
use crate::pg::utils::unwind::Failure;
use crate::pins::cache::Origin;
use crate::planner::request::Request;
use crate::planner::{Observation, Signature};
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

#[derive(Clone, Copy, PartialEq)]
pub enum How<'a> {
    /// As the session plans it for the values.
    Usual,
    /// As the session plans it for a prepared statement that has gone over to its generic plan.
    Generic,
    Pinned(&'a [u8]),
}

/// A plan in the form that a pin takes.
pub struct Described {
    pub text: Vec<u8>,
    pub searches: Vec<Signature>,
    /// For a plan that was given, those that differ from it in one join.
    pub neighbours: Vec<Vec<u8>>,
    /// The nested loops that read their whole inner side.
    pub loops: usize,
    pub shape: u64,
    pub cost: f64,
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
    Request::under_plan(plan, Origin::Trial)
}

fn describe(request: &Request, plan: Statement) -> Described {
    let layouts = request.layouts.borrow();
    let trees: Vec<_> =
        layouts.iter().filter_map(|layout| Some((layout, layout.tree(plan)?))).collect();
    let texts: Vec<_> = trees.iter().map(|(layout, tree)| layout.text(tree)).collect();
    let whole = |texts: &[Vec<u8>]| texts.join(&b"; "[..]);

    let mut neighbours = Vec::new();
    // The outermost search comes last.
    for (search, (layout, tree)) in
        trees.iter().enumerate().rev().filter(|_| request.pin.is_some()).take(SEARCHES_VARIED)
    {
        let mut changed = texts.clone();
        for neighbour in neighbours::of(tree) {
            changed[search] = layout.text(&neighbour);
            neighbours.push(whole(&changed));
        }
    }
    let searches = trees.iter().map(|(layout, _)| layout.signature()).collect();
    let loops = trees.iter().map(|(_, tree)| neighbours::count_loops(tree)).sum();
    Described {
        text: whole(&texts),
        searches,
        neighbours,
        loops,
        shape: plan.shape(),
        cost: plan.top().total_cost(),
    }
}

impl Subject<'_> {
    /// Plans without running. `None` if that fails or takes longer than `limit`, or if the request
    /// has a plan that does not fit. Without a set, it makes the generic plan.
    pub fn propose(
        &self,
        set: Option<usize>,
        settings: &[(&CStr, &CStr)],
        request: Request,
        limit: Duration,
    ) -> Option<Described> {
        let request = Rc::new(request);
        let plan = || {
            let plan = || self.statement.plan_for(self.query, set.map(|set| self.sets[set])).plan;
            describe(
                &request,
                with_settings(settings, || request.during(self.statement.text(), plan)),
            )
        };
        match trial::in_scratch_memory(|| trial::within(limit, plan)) {
            Ok(described) => described.filter(|_| request.fits()),
            Err(_) => None,
        }
    }

    /// Plans and runs. What the run has seen
    /// is added to `seen`. `Ok(None)` if the plan does not fit.
    pub fn time(
        &self,
        set: usize,
        how: How,
        limit: Duration,
        seen: &mut Vec<Observation>,
    ) -> Result<Option<Timing>, Failure> {
        let plan = if let How::Pinned(plan) = how { Some(plan) } else { None };
        let Ok(request) = plan.map_or(Ok(Request::default()), under_plan).map(Rc::new) else {
            return Ok(None);
        };
        let settings = if plan.is_some() { UNHINDERED } else { &[] };
        trial::in_scratch_memory(|| {
            let (planned, run) = (Cell::new(None), Run::default());
            let (fetched, started) = (trial::pages_fetched(), Instant::now());
            let finished = trial::within(limit, || {
                let plan = || {
                    self.statement
                        .plan_for(self.query, (how != How::Generic).then(|| self.sets[set]))
                };
                let made = with_settings(settings, || request.during(self.statement.text(), plan));
                planned.set(Some((made.plan, made.time)));
                request.fits().then(|| self.statement.run(made.plan, self.sets[set], &run))
            })?;
            let elapsed = started.elapsed();
            if planned.get().is_some() && !request.fits() {
                return Ok(None);
            }

            let finished = finished.flatten();
            if let Some((plan, _)) = planned.get() {
                feedback::observe(
                    &request.layouts.borrow(),
                    plan,
                    run.outputs(),
                    if finished.is_some() { Extent::Whole } else { Extent::Beginning },
                    seen,
                );
            }
            let planning = planned.get().map_or(elapsed, |(_, time)| time);
            Ok(Some(Timing {
                // A generic plan is made once for many runs.
                planning: if how == How::Generic { Duration::ZERO } else { planning },
                run: finished.unwrap_or(elapsed.saturating_sub(planning)),
                is_cut_short: finished.is_none(),
                was_cold: trial::pages_fetched() > fetched,
            }))
        })
    }
}
