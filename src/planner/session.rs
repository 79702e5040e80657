//! The searches made while one statement is planned. Planning can nest, so they form a stack.

use super::member::Joined;
use super::{Skip, capture, used_order};
use crate::pg::catch_own_panic;
use crate::pg::nodes::Rel;
use crate::pg::plan::Statement;
use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

pub struct Search {
    pub outcome: Result<Rc<Joined>, Skip>,
    pub relations: usize,
    pub notes: Vec<Vec<u8>>,
    pub time: Duration,
}

struct Planning {
    searches: Vec<Search>,
    is_captured: bool,
}

thread_local! {
    static STACK: RefCell<Vec<Planning>> = const { RefCell::new(Vec::new()) };
}

pub fn begin() {
    let planning = Planning { searches: Vec::new(), is_captured: capture::take_request() };
    STACK.with_borrow_mut(|stack| stack.push(planning));
}

/// Ends planning after an error.
pub fn abandon() {
    STACK.with_borrow_mut(Vec::pop);
}

/// Ends planning, and leaves the searches' reports in the plan.
pub fn finish(plan: Statement) {
    let searches =
        STACK.with_borrow_mut(Vec::pop).map(|planning| planning.searches).unwrap_or_default();
    if searches.is_empty() {
        return;
    }
    // The plan is sound even if describing it fails.
    if let Ok(Ok(json)) =
        catch_own_panic(|| serde_json::to_string(&used_order::reports(plan, searches)))
    {
        plan.attach_report(&json);
    }
}

/// False if an extension has called the planner without going through qjoin's hook.
pub fn is_active() -> bool {
    STACK.with_borrow(|stack| !stack.is_empty())
}

/// Whether `qjoin.graph` asked for the statement being planned.
pub fn is_captured() -> bool {
    STACK.with_borrow(|stack| stack.last().is_some_and(|planning| planning.is_captured))
}

pub fn record(search: Search) {
    STACK.with_borrow_mut(|stack| stack.last_mut().map(|planning| planning.searches.push(search)));
}

/// The search that produced `rel`, if it is a join that qjoin has ordered.
pub fn earlier_search(rel: Rel) -> Option<Rc<Joined>> {
    STACK.with_borrow(|stack| {
        let searches = stack.last().filter(|_| !rel.is_base())?.searches.iter().rev();
        searches
            .filter_map(|search| search.outcome.as_ref().ok())
            .find(|joined| joined.rel == rel)
            .cloned()
    })
}
