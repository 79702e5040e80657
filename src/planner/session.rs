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
use pgrx::pg_sys::{
    CURSOR_OPT_FAST_PLAN, CURSOR_OPT_NO_SCROLL, CURSOR_OPT_PARALLEL_OK, CURSOR_OPT_SCROLL,
};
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
    /// Begins the planning of a query with these options of the planner's. It follows the pins of its request
    /// if it has one, or else its stored pins, or else the plan that `recall` gives.
    pub fn new(
        query: Query,
        text: Option<&CStr>,
        options: i32,
        hints: Hints,
        recall: impl FnOnce() -> Option<Pin>,
    ) -> Self {
        let mut planning =
            Self { request: Request::for_options(options), hints, ..Self::default() };
        let mut pins = Vec::new();
        if let Some(request) = &mut planning.request {
            pins.append(&mut request.pins);
        } else {
            planning.pins = cache::table_for(query);
            if let Some(table) = planning.pins {
                pins = cache::find(table, query, text);
            }
            if pins.is_empty() {
                pins.extend(catch_own_panic(recall).ok().flatten());
            }
        }
        planning.pinnings = pins.into_iter().map(Pinning::new).collect();
        planning
    }

    /// The options to pass on to PostgreSQL's planner.
    pub fn adjust_options(&self, query: Query, mut options: i32) -> i32 {
        if self.labels().is_serial {
            options &= !(CURSOR_OPT_PARALLEL_OK as i32);
        }
        if !self.is_left_to_postgresql() && may_scroll_by_chance(query, options) {
            options |= CURSOR_OPT_SCROLL as i32;
        }
        options
    }

    /// Whether the plan `stock` has been asked for.
    fn is_left_to_postgresql(&self) -> bool {
        matches!(self.variation(), Variation::Stock)
            || self.pinnings.iter().any(|pinning| pinning.pin.is_stock)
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
            && !self.is_left_to_postgresql()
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

/// Whether this is a cursor that could scroll with stock PostgreSQL's plan, though it has not asked to.
///
/// A cursor that names neither SCROLL nor NO SCROLL can go backwards if its plan can. No join can, but a sort
/// above it can. Whether stock's plan ends in one is not known without making it, so qjoin's plan must be able to.
fn may_scroll_by_chance(query: Query, options: i32) -> bool {
    let options = options as u32;
    let is_cursor = options & CURSOR_OPT_FAST_PLAN != 0;
    let has_said = options & (CURSOR_OPT_SCROLL | CURSOR_OPT_NO_SCROLL) != 0;
    is_cursor && !has_said && query.may_join() && query.may_end_in_a_sort() && query.only_reads()
}
