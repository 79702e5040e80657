//! What qjoin knows while one statement is planned.

use super::estimates::checks::{PageBudget, Suspects};
use super::estimates::correction::Correction;
use super::inputs::flatten::Piece;
use super::orders::pinned::Pinning;
use super::orders::variation::Variation;
use super::paths::joined::Member;
use super::report::capture::Capture;
use super::report::outcome::Search;
use super::request::{Pending, Request};
use crate::pg::catalog::pin_table::PinTable;
use crate::pg::{Query, Rel, catch_own_panic};
use crate::pins::cache::{self, Pin};
use crate::pins::labels::Labels;
use crate::settings;
use pgrx::pg_sys::RTEKind;
use std::ffi::CStr;
use std::sync::Arc;

#[derive(Default)]
pub struct Planning {
    pub(super) pending: Option<Arc<Pending>>,
    pub(super) searches: Vec<Search>,
    pub(super) pieces: Vec<Piece>,
    pub(super) pinnings: Vec<Pinning>,
    /// The table of pins, if the plan depends on it.
    pub(super) pins: Option<PinTable>,
    pub(super) budget: PageBudget,
    /// Those made outside a search. The next search reports them.
    pub(super) corrections: Vec<Correction>,
    pub hints: Hints,
}

/// The signs that another extension has hints for the statement.
#[derive(Clone, Copy, Default)]
pub struct Hints {
    pub in_text: bool,
    /// The nesting level of settings when planning began.
    pub settings_level: i32,
}

impl Planning {
    /// `recall` is asked for a remembered plan if the statement has neither a pin nor a request.
    pub fn new(
        query: Query,
        text: Option<&CStr>,
        hints: Hints,
        recall: impl FnOnce() -> Option<Pin>,
    ) -> Self {
        let pending = text.and_then(Pending::made_for);
        let request = pending.as_ref().map(|own| &own.request);
        let mut found = Vec::from_iter(request.and_then(|request| request.pin.clone()));
        let is_captured = request.is_some_and(|request| request.wants_graph);
        let may_have_pin =
            found.is_empty() && !is_captured && settings::use_pins() && query.may_join();
        let pins = if may_have_pin { cache::table() } else { None };
        if let Some(table) = pins {
            // A statement is planned as usual even if looking for its pin meets a bug.
            found = catch_own_panic(|| cache::find(table, query, text)).unwrap_or_default();
        }
        if found.is_empty() && request.is_none() {
            found.extend(catch_own_panic(recall).ok().flatten());
        }
        let pinnings = found.into_iter().map(Pinning::new).collect();
        Self { pending, pinnings, pins, hints, ..Self::default() }
    }

    pub fn request(&self) -> Option<&Request> {
        self.pending.as_ref().map(|own| &own.request)
    }

    pub fn has_stored_pin(&self) -> bool {
        self.pinnings.iter().any(|pinning| pinning.pin.id().is_some())
    }

    pub fn labels(&self) -> Labels {
        let asked = self.request().map_or_else(Labels::default, |request| request.labels);
        self.pinnings.iter().map(|pinning| pinning.pin.labels).fold(asked, Labels::or)
    }

    pub(super) fn variation(&self) -> &Variation {
        self.request().map_or(&Variation::None, |request| &request.variation)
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
    pub fn note_relation(&mut self, rel: Rel) {
        // A CTE of one table has no join search, but its estimate goes into those of its readers.
        if rel.root().is_cte() && rel.is_whole() && self.may_check_estimates() {
            let check = |own: Suspects| own.check(own.cost_at_risk_alone(), &mut self.budget);
            let found = catch_own_panic(|| Suspects::find(&[rel]).map(check));
            self.corrections.extend(found.into_iter().flatten().flatten());
        }
        if let Some(pending) =
            self.pending.as_ref().filter(|_| rel.entry().kind() != RTEKind::RTE_RESULT)
        {
            pending.offer_graph(1, || Capture::of_relation(rel));
        }
    }

    /// A join that qjoin has ordered before keeps that search.
    pub(super) fn members(&self, inputs: &[Rel]) -> Vec<Member> {
        let joins = self.searches.iter().rev().filter_map(|search| search.outcome.as_ref().ok());
        let earlier =
            |rel: Rel| joins.clone().take_while(|_| !rel.is_base()).find(|own| own.rel == rel);
        inputs
            .iter()
            .map(|&rel| earlier(rel).cloned().map_or_else(|| Member::new(rel), Member::of))
            .collect()
    }
}
