//! What qjoin knows while one statement is planned.

use crate::pg::catalog::pin_table::PinTable;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::collapse_limits;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pins::cache;
use crate::pins::cache::{Origin, Pin};
use crate::pins::labels::Labels;
use crate::planner::estimates::checks::{PageBudget, Suspects};
use crate::planner::estimates::correction::Correction;
use crate::planner::inputs::flatten::Piece;
use crate::planner::orders::pinned::Pinning;
use crate::planner::orders::variation::Variation;
use crate::planner::paths::joined::{Joined, Member};
use crate::planner::report::outcome::{PinUse, Search};
use crate::planner::request::Request;
use crate::settings;
use crate::stats::Event;
use pgrx::pg_sys::RTEKind;
use pgrx::pg_sys::{
    CURSOR_OPT_FAST_PLAN, CURSOR_OPT_NO_SCROLL, CURSOR_OPT_PARALLEL_OK, CURSOR_OPT_SCROLL,
};
use qjoin_core::graph::{Graph, Relation};
use std::ffi::CStr;
use std::rc::Rc;

/// One call of the planner. A statement with subqueries has several join searches in it.
#[derive(Default)]
pub struct Planning {
    pub request: Option<Request>,
    /// The searches that have ended, the innermost first.
    pub(super) searches: Vec<Search>,
    /// The pieces of a large join that were joined for now.
    pub(super) pieces: Vec<Piece>,
    /// The plans to follow.
    pub(super) pinnings: Vec<Pinning>,
    /// The table of pins, if the plan depends on it.
    pub(super) pins: Option<PinTable>,
    /// What the statement has read of its tables so far.
    pub(super) budget: PageBudget,
    /// Those made outside a search. The next search reports them.
    pub(super) corrections: Vec<Correction>,
    pub hints: Hints,
    /// It is a cursor that may be able to go backwards under PostgreSQL's own plan, though it has not asked to.
    pub(super) may_scroll: bool,
    /// The statement has a shape in which a rewrite may find a join.
    pub hides_join: bool,
    /// It plans a rewritten form of the statement.
    pub(super) is_another_form: bool,
}

/// The forms of a statement that its plan may be made for.
#[derive(Clone, Copy, PartialEq)]
pub enum Forms {
    Written,
    /// The label `rewritten:` asks for one.
    Rewritten,
    Any,
}

/// The signs that another extension has hints for the statement.
#[derive(Clone, Copy, Default)]
pub struct Hints {
    /// The statement's text looks as if it had hints.
    pub in_text: bool,
    /// The nesting level of settings when planning began.
    pub settings_level: i32,
}

impl Planning {
    /// Begins the planning of a query with these options of the planner's. It follows the pins of its request
    /// if it has one. Otherwise it follows its stored pins, unless it is `left_to_stock` for some reason.
    /// If it `has_failed` before, PostgreSQL gets each search that no pin fits.
    pub fn new(
        query: Query,
        text: Option<&CStr>,
        options: i32,
        hints: Hints,
        left_to_stock: Option<Origin>,
        has_failed: impl FnOnce() -> bool,
    ) -> Self {
        let mut planning =
            Self { request: Request::for_options(options), hints, ..Self::default() };
        let mut pins = Vec::new();
        if let Some(request) = &mut planning.request {
            pins.append(&mut request.pins);
        } else if let Some(reason) = left_to_stock {
            pins.push(Pin::stock(reason));
        } else {
            planning.pins = cache::table_for(query);
            if let Some(table) = planning.pins {
                pins = cache::find(table, query, text);
            }
            if catch_own_panic(has_failed).unwrap_or(false) {
                pins.push(Pin::stock(Origin::AfterError));
            }
        }
        planning.may_scroll = planning.request.is_none() && may_scroll_by_chance(query, options);
        planning.pinnings = pins.into_iter().map(Pinning::new).collect();
        planning
    }

    /// A new planning of the same statement, with the same request and pins.
    pub fn for_another_form(&self) -> Self {
        Self {
            request: self.request.clone(),
            pinnings: self.pinnings.iter().map(|it| Pinning::new(it.pin.clone())).collect(),
            pins: self.pins,
            hints: self.hints,
            may_scroll: self.may_scroll,
            hides_join: true,
            is_another_form: true,
            ..Self::default()
        }
    }

    /// Whoever names an order, a graph or one of the paper's models means the statement as written. So does
    /// a collapse limit of 1. This is known once that form has been planned.
    pub fn forms(&self) -> Forms {
        let (from_limit, join_limit) = collapse_limits();
        let is_directed = self.hints.in_text
            || self.searches.iter().any(|search| matches!(search.event(), Some(Event::Hinted)))
            || !settings::text(&settings::FORCE_ORDER).is_empty()
            || self.request.as_ref().is_some_and(|request| request.wants_graph);
        if is_directed {
            return Forms::Written;
        }
        if self.labels().is_rewritten {
            return Forms::Rewritten;
        }
        let is_free = self.pinnings.is_empty()
            && self.may_check_estimates()
            && join_limit > 1
            && from_limit > 1;
        if is_free { Forms::Any } else { Forms::Written }
    }

    /// Whether a search could not follow the order that the first pin had for it.
    pub fn has_misfit(&self) -> bool {
        let Some(pinning) = self.pinnings.first() else { return false };
        self.searches.iter().any(|search| {
            matches!(&search.remarks.pin, PinUse::Misfit(misfit) if pinning.was_meant(misfit))
        })
    }

    pub fn stands_in_for_rechecks(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.stands_in_for_rechecks)
    }

    /// The options to pass on to PostgreSQL's planner.
    pub fn adjust_options(&self, mut options: i32) -> i32 {
        if self.labels().is_serial {
            options &= !(CURSOR_OPT_PARALLEL_OK as i32);
        }
        options
    }

    /// Whether the plan `stock` has been asked for, or a cursor without a pin needs it.
    fn is_left_to_postgresql(&self) -> bool {
        matches!(self.variation(), Variation::Stock)
            || (self.may_scroll && self.pinnings.is_empty())
            || self.pinnings.iter().any(|pinning| pinning.pin.is_stock)
    }

    pub fn has_stored_pin(&self) -> bool {
        self.pinnings.iter().any(|pinning| pinning.pin.id().is_some())
    }

    /// All the labels that the request and the pins have.
    pub fn labels(&self) -> Labels {
        let mut labels = match &self.request {
            Some(request) => request.labels,
            None => Labels::default(),
        };
        for pinning in &self.pinnings {
            labels = labels.or(pinning.pin.labels);
        }
        labels
    }

    /// How the request wants the plan to differ from the usual one.
    pub(super) fn variation(&self) -> &Variation {
        self.request.as_ref().map_or(&Variation::None, |request| &request.variation)
    }

    /// Whether data may be read to correct estimates. The paper's models, a forced order, hints and stock's plan
    /// get PostgreSQL's estimates as they are.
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
            let checked = catch_own_panic(|| check_estimate_alone(rel, &mut self.budget));
            if let Ok(corrections) = checked {
                self.corrections.extend(corrections);
            }
        }
        // A query without joins has no search, but still has a graph.
        if let Some(request) = &self.request
            && rel.entry().kind() != RTEKind::RTE_RESULT
        {
            request.offer_graph(1, || graph_of_one(rel));
        }
    }

    /// The inputs of a search. One that is a join which qjoin has ordered before keeps that order, for the report.
    pub(super) fn members(&self, inputs: &[Rel]) -> Vec<Member> {
        inputs.iter().map(|&rel| Member { rel, joined: self.earlier_join(rel) }).collect()
    }

    /// The result of the latest search that has built this relation.
    fn earlier_join(&self, rel: Rel) -> Option<Rc<Joined>> {
        if rel.is_base() {
            return None;
        }
        for search in self.searches.iter().rev() {
            if let Ok(joined) = &search.outcome
                && joined.rel == rel
            {
                return Some(joined.clone());
            }
        }
        None
    }
}

/// Checks the estimate of a table that is in no join search.
fn check_estimate_alone(rel: Rel, budget: &mut PageBudget) -> Vec<Correction> {
    let Some(suspects) = Suspects::find(&[rel]) else {
        return Vec::new();
    };
    suspects.check(suspects.risk_alone(), budget)
}

fn graph_of_one(rel: Rel) -> Graph {
    let name = to_utf8(&rel.entry().name());
    let relation = Relation { name, rows: rel.rows(), ..Relation::default() };
    Graph { relations: vec![relation], ..Graph::default() }
}

/// Whether this is a cursor that could scroll with stock PostgreSQL's plan, though it has not asked to.
///
/// A cursor that names neither SCROLL nor NO SCROLL can go backwards if its plan can. No join can, but a sort
/// above it can. Whether stock's plan ends in one is not known without making it. A Material node would
/// let any plan go backwards, but it stores every row, which can exceed `temp_file_limit`. So the joins of such a
/// cursor are left to PostgreSQL, unless a user has written their order.
fn may_scroll_by_chance(query: Query, options: i32) -> bool {
    let options = options as u32;
    let is_cursor = options & CURSOR_OPT_FAST_PLAN != 0;
    let has_said = options & (CURSOR_OPT_SCROLL | CURSOR_OPT_NO_SCROLL) != 0;
    is_cursor && !has_said && query.may_join() && query.may_end_in_a_sort() && query.only_reads()
}
