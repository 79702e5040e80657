//! What qjoin knows while one statement is planned.

use crate::pg::catalog::pin_table::PinTable;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pins::cache;
use crate::pins::cache::Pin;
use crate::pins::labels::Labels;
use crate::planner::estimates::checks::{PageBudget, Suspects};
use crate::planner::estimates::correction::Correction;
use crate::planner::inputs::flatten::Piece;
use crate::planner::orders::pinned::Pinning;
use crate::planner::orders::variation::Variation;
use crate::planner::paths::joined::Member;
use crate::planner::report::outcome::Search;
use crate::planner::request::Request;
use crate::settings;
use pgrx::pg_sys::RTEKind;
use qjoin_core::graph::{Graph, Relation};
use std::ffi::CStr;

#[derive(Default)]
pub struct Planning {
    pub request: Option<Request>,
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
        let mut request = text.and_then(Request::made_for);
        let mut found = Vec::from_iter(request.as_mut().and_then(|request| request.pin.take()));
        let is_captured = request.as_ref().is_some_and(|request| request.wants_graph);
        let may_have_pin =
            found.is_empty() && !is_captured && settings::USE_PINS.get() && query.may_join();
        let pins = if may_have_pin { cache::table() } else { None };
        if let Some(table) = pins {
            // A statement is planned as usual even if looking for its pin meets a bug.
            found = catch_own_panic(|| cache::find(table, query, text)).unwrap_or_default();
        }
        if found.is_empty() && request.is_none() {
            found.extend(catch_own_panic(recall).ok().flatten());
        }
        let pinnings = found.into_iter().map(Pinning::new).collect();
        Self { request, pinnings, pins, hints, ..Self::default() }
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

    /// The paper's models, a forced order and stock's plan get PostgreSQL's estimates as they are.
    pub(super) fn may_check_estimates(&self) -> bool {
        settings::options().may_go_beyond_paper(settings::cost_model())
            && settings::text(&settings::FORCE_ORDER).is_empty()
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
        if let Some(request) = &self.request
            && rel.entry().kind() != RTEKind::RTE_RESULT
        {
            // A query without joins has no search, but still has a graph.
            let relation = || Relation {
                name: to_utf8(&rel.entry().name()),
                rows: rel.rows(),
                ..Relation::default()
            };
            request.offer_graph(1, || Graph { relations: vec![relation()], ..Graph::default() });
        }
    }

    /// A join that qjoin has ordered before keeps that search.
    pub(super) fn members(&self, inputs: &[Rel]) -> Vec<Member> {
        let joins = self.searches.iter().rev().filter_map(|search| search.outcome.as_ref().ok());
        let earlier =
            |rel: Rel| joins.clone().take_while(|_| !rel.is_base()).find(|own| own.rel == rel);
        inputs.iter().map(|&rel| Member { rel, joined: earlier(rel).cloned() }).collect()
    }
}
