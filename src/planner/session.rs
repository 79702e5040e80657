//! What qjoin knows while one statement is planned. Planning can nest, so statements form a stack.

use super::estimates::checks::{PageBudget, Suspects};
use super::estimates::correction::Correction;
use super::inputs::flatten::Piece;
use super::orders::pinned::Pinning;
use super::orders::variation::Variation;
use super::paths::joined::Joined;
use super::report::capture::Capture;
use super::report::outcome::Search;
use super::request::Request;
use crate::pg::catalog::pin_table::PinTable;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pg::{Query, Rel, Root};
use crate::pins::cache::{self, Pin};
use crate::pins::labels::Labels;
use crate::settings;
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
    pub(super) pins: Option<PinTable>,
    pub(super) budget: RefCell<PageBudget>,
    /// Those made outside a search. The next search reports them.
    pub(super) corrections: RefCell<Vec<Correction>>,
    pub hints: Hints,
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
}

/// Whether the planner's hook must call `begin`.
pub fn is_needed() -> bool {
    settings::enabled() || STACK.with_borrow(|stack| !stack.is_empty())
}

/// `recall` is asked for a remembered plan if the statement has neither a pin nor a request.
pub fn begin(
    query: Query,
    text: Option<&CStr>,
    hints: Hints,
    recall: impl FnOnce() -> Option<Pin>,
) {
    let request = text.and_then(Request::made_for);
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
        if found.is_empty() && request.is_none() {
            found.extend(catch_own_panic(recall).ok().flatten().map(Rc::new));
        }
        let pinnings = found.into_iter().map(Pinning::new).collect();
        Rc::new(Planning { request, pinnings, pins, hints, ..Planning::default() })
    });
    STACK.with_borrow_mut(|stack| stack.push(planning));
}

/// `None` if qjoin was off.
pub fn end() -> Option<Rc<Planning>> {
    STACK.with_borrow_mut(Vec::pop).flatten()
}

/// `None` if qjoin is off, or an extension has called the planner past qjoin's hook.
pub fn current() -> Option<Rc<Planning>> {
    STACK.with_borrow(|stack| stack.last().cloned().flatten())
}

impl Planning {
    pub fn is_requested(&self) -> bool {
        self.request.is_some()
    }

    pub fn has_stored_pin(&self) -> bool {
        self.pinnings.iter().any(|pinning| pinning.pin.id().is_some())
    }

    pub fn labels(&self) -> Labels {
        let asked = self.request.as_ref().map_or_else(Labels::default, |request| request.labels);
        self.pinnings.iter().map(|pinning| pinning.pin.labels).fold(asked, Labels::or)
    }

    pub(super) fn variation(&self) -> &Variation {
        self.request.as_ref().map_or(&Variation::None, |request| &request.variation)
    }

    pub(super) fn capture(&self) -> Option<&Capture> {
        self.request.as_ref()?.capture.as_ref()
    }

    /// The paper's models, a forced order and stock's plan get PostgreSQL's estimates as they are.
    pub(super) fn may_check_estimates(&self) -> bool {
        settings::options().may_go_beyond_paper(settings::cost_model())
            && settings::force_order().is_empty()
            && !self.hints.in_text
            && !matches!(self.variation(), Variation::Stock)
            && !self.pinnings.iter().any(|pinning| pinning.pin.is_stock)
    }

    /// Called for each base relation once it has its paths.
    pub fn note_relation(&self, root: Root, rel: Rel) {
        // A CTE of one table has no join search, but its estimate goes into those of its readers.
        if rel.is_base()
            && root.is_cte()
            && root.base_relids().is_subset_of(rel.relids())
            && self.may_check_estimates()
        {
            let check = |suspects: Suspects| {
                suspects.check(suspects.cost_at_risk_alone(), &mut self.budget.borrow_mut())
            };
            let found = catch_own_panic(|| Suspects::find(root, &[rel]).map(check));
            self.corrections.borrow_mut().extend(found.into_iter().flatten().flatten());
        }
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
