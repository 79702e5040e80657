//! What qjoin knows while one statement is planned. Planning can nest, so statements form a stack.

use super::compiling;
use super::estimates::checks::PageBudget;
use super::inputs::flatten::Piece;
use super::orders::pinned::Pinning;
use super::orders::variation::Variation;
use super::paths::joined::Joined;
use super::report::capture::Capture;
use super::report::outcome::Search;
use super::report::pin_use::account_for_pins;
use super::report::used_order::FinishedPlan;
use super::request::Request;
use crate::pg::catalog::pin_table::PinTable;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::{Query, Rel, Root};
use crate::pg::parser::statement::Analysed;
use crate::pg::utils::overriding::Finally;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pins::cache;
use crate::settings;
use qjoin_core::graph::Graph;
use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;

#[derive(Default)]
pub struct Planning {
    pub(super) request: Option<Rc<Request>>,
    pub(super) searches: RefCell<Vec<Search>>,
    pub(super) pieces: RefCell<Vec<Piece>>,
    pub(super) pinnings: Vec<Pinning>,
    /// The table of pins, if the plan depends on it.
    pins: Option<PinTable>,
    pub(super) budget: RefCell<PageBudget>,
    pub hints: Hints,
}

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

/// The signs that another extension has hints for the statement.
#[derive(Clone, Copy, Default)]
pub struct Hints {
    pub in_text: bool,
    /// The nesting level of settings when planning began.
    pub settings_level: i32,
}

thread_local! {
    /// `None` stands for a statement that is planned with qjoin off.
    static STACK: RefCell<Vec<Option<Rc<Planning>>>> = const { RefCell::new(Vec::new()) };
    /// The address of a statement's text, and the request for it. Statements that are planned on
    /// the side, perhaps with other privileges, have another text.
    static REQUESTS: RefCell<Vec<(usize, Rc<Request>)>> = const { RefCell::new(Vec::new()) };
}

/// Whether the planner's hook must call `begin`.
pub fn is_needed() -> bool {
    settings::enabled() || STACK.with_borrow(|stack| !stack.is_empty())
}

pub fn begin(query: Query, text: Option<&CStr>, hints: Hints) {
    let address = text.map(|text| text.as_ptr() as usize);
    let request = REQUESTS.with_borrow(|requests| {
        let (requested, request) = requests.last()?;
        (Some(*requested) == address).then(|| request.clone())
    });
    let planning = settings::enabled().then(|| {
        let mut found: Vec<_> = request.iter().filter_map(|request| request.pin.clone()).collect();
        let is_captured = request.as_ref().is_some_and(|request| request.capture.is_some());
        let may_have_pin =
            found.is_empty() && !is_captured && settings::use_pins() && query.may_join();
        let pins = if may_have_pin { cache::table() } else { None };
        if let Some(table) = pins {
            // A statement is planned as usual even if looking for its pin meets a bug.
            found = catch_own_panic(|| cache::find(table, query, text)).unwrap_or_default();
        }
        let pinnings = found.into_iter().map(Pinning::new).collect();
        Rc::new(Planning { request, pinnings, pins, hints, ..Planning::default() })
    });
    STACK.with_borrow_mut(|stack| stack.push(planning));
}

/// Ends planning after an error.
pub fn abandon() {
    STACK.with_borrow_mut(Vec::pop);
}

/// Ends planning. It leaves the searches' reports in the plan, or returns what `describe` needs to do
/// that later, or does neither if nobody can ask for them.
pub fn finish(plan: Statement, plan_use: PlanUse) -> Option<Rc<Planning>> {
    let planning = STACK.with_borrow_mut(Vec::pop).flatten()?;
    if planning.searches.borrow().is_empty() {
        return None;
    }
    // The plan is sound even if this fails.
    let _ = catch_own_panic(|| compiling::restrain(plan, &planning.searches.borrow()));
    if let Some(pins) = planning.pins {
        pins.add_dependent(plan);
    }
    // A pin's use is counted from the report.
    if plan_use == PlanUse::Unknown || !planning.pinnings.is_empty() {
        describe(&planning, plan);
        return None;
    }
    (plan_use == PlanUse::Explained).then_some(planning)
}

/// The plan is sound even if describing it fails.
pub fn describe(planning: &Planning, plan: Statement) {
    let _ = catch_own_panic(|| attach_reports(planning, plan));
}

fn attach_reports(planning: &Planning, plan: Statement) {
    let finished = FinishedPlan::new(plan);
    let mut searches = planning.searches.take();
    searches.retain(|search| finished.uses(search));
    let misfit = account_for_pins(&planning.pinnings, &mut searches);
    if let Some(request) = &planning.request {
        request.layouts.replace(searches.iter().map(|search| finished.layout(search)).collect());
        request.misfit.replace(misfit);
    }

    // The outermost search comes last, and is the one that a reader wants first.
    let reports: Vec<_> =
        searches.into_iter().rev().filter_map(|search| finished.report(search)).collect();
    if !reports.is_empty()
        && let Ok(json) = serde_json::to_string(&reports)
    {
        plan.attach_report(&json);
    }
}

/// `None` if qjoin is off, or an extension has called the planner past qjoin's hook.
pub fn current() -> Option<Rc<Planning>> {
    STACK.with_borrow(|stack| stack.last().cloned().flatten())
}

/// Runs `work`, which plans `statement`, under a request.
pub fn with_request<T>(statement: &Analysed, request: &Rc<Request>, work: impl FnOnce() -> T) -> T {
    let address = statement.text().as_ptr() as usize;
    REQUESTS.with_borrow_mut(|requests| requests.push((address, request.clone())));
    let _pop = Finally(|| drop(REQUESTS.with_borrow_mut(Vec::pop)));
    work()
}

/// The graph of the statement's largest search. qjoin must be enabled.
pub fn largest_graph(statement: &Analysed) -> Option<Graph> {
    let request = Rc::new(Request { capture: Some(Capture::default()), ..Request::default() });
    with_request(statement, &request, || statement.explain());
    request.capture.as_ref()?.take()
}

impl Planning {
    pub(super) fn variation(&self) -> &Variation {
        self.request.as_ref().map_or(&Variation::None, |request| &request.variation)
    }

    pub(super) fn capture(&self) -> Option<&Capture> {
        self.request.as_ref()?.capture.as_ref()
    }

    /// Called for each base relation once it has its paths.
    pub fn note_relation(&self, root: Root, rel: Rel) {
        if let Some(capture) = self.capture().filter(|_| rel.is_base()) {
            capture.offer_relation(root, rel);
        }
    }

    /// The search that produced `rel`, if it is a join that qjoin has ordered.
    pub(super) fn earlier_search(&self, rel: Rel) -> Option<Rc<Joined>> {
        if rel.is_base() {
            return None;
        }
        let searches = self.searches.borrow();
        let mut joins = searches.iter().rev().filter_map(|search| search.outcome.as_ref().ok());
        joins.find(|joined| joined.rel == rel).cloned()
    }
}
