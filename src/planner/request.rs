//! What one of qjoin's own functions, or a trial, wants from the planning of a statement, and the answer.
//!
//! The planner has no argument for such a thing, and other extensions' hooks lie between its caller and
//! qjoin's hook. So the request waits in [`PENDING`], which [`Request::during`] alone fills and empties,
//! and the caller passes one more bit among the planner's options. Only a planning with that bit takes the
//! request. A statement that is planned on the side, as by a function that is folded, has options of its own.

use crate::pg::nodes::plan::Statement;
use crate::pg::utils::host::lock;
use crate::pg::utils::scoped::Finally;
use crate::pins::cache::Pin;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::Variation;
use crate::planner::report::layout::Layout;
use qjoin_core::Graph;
use std::sync::{Arc, Mutex};

/// PostgreSQL's own `CURSOR_OPT_*` flags are in the lowest twelve bits, and it passes over all others.
const CURSOR_OPT_HAS_REQUEST: i32 = 1 << 30;

/// The request of the innermost call of [`Request::during`].
static PENDING: Mutex<Option<Request>> = Mutex::new(None);

#[derive(Clone, Default)]
pub struct Request {
    pub wants_graph: bool,
    pub variation: Variation,
    /// The plans to follow. A planning that has a request looks up neither stored pins nor remembered plans.
    pub pins: Vec<Pin>,
    /// In addition to those of the pins.
    pub labels: Labels,
    /// The query is a SELECT that stands in for a statement which changes or locks its rows.
    pub stands_in_for_rechecks: bool,
    /// The planning fills it in. Each copy of the request shares it.
    pub answer: Arc<Mutex<Answer>>,
}

#[derive(Default)]
pub struct Answer {
    /// That of the largest search.
    pub graph: Option<CapturedGraph>,
    /// One for each search that has a place in the plan, in the order of planning.
    pub layouts: Vec<Layout>,
    /// The shape of the plan that qjoin has last seen, if it has searched a join for that.
    pub searched_for: Option<u64>,
    /// Why the pin did not fit, if it did not.
    pub misfit: Option<Vec<u8>>,
}

pub struct CapturedGraph {
    pub graph: Graph,
    /// How many relations its search had before any were grouped.
    relations: usize,
}

impl Request {
    /// Calls `plan` with an option that it must add to the planner's, and returns the answer too.
    pub fn during<T>(self, plan: impl FnOnce(i32) -> T) -> (T, Answer) {
        let answer = self.answer.clone();
        let mut outer = lock(&PENDING).replace(self);
        let _restore = Finally(|| *lock(&PENDING) = outer.take());
        let result = plan(CURSOR_OPT_HAS_REQUEST);
        (result, std::mem::take(&mut lock(&answer)))
    }

    /// The request for a planning with these options, if it has one.
    pub(super) fn for_options(options: i32) -> Option<Self> {
        if options & CURSOR_OPT_HAS_REQUEST == 0 {
            return None;
        }
        lock(&PENDING).clone()
    }

    /// Keeps the graph of a search of `size` relations, if it is wanted and the largest so far.
    pub(super) fn offer_graph(&self, size: usize, make: impl FnOnce() -> Graph) {
        if !self.wants_graph {
            return;
        }
        let largest = lock(&self.answer).graph.as_ref().map(|kept| kept.relations);
        if largest.is_none_or(|largest| size > largest) {
            let graph = make();
            lock(&self.answer).graph = Some(CapturedGraph { graph, relations: size });
        }
    }
}

impl Answer {
    /// The plan in the form that a pin takes.
    pub fn text_of(&self, plan: Statement) -> Vec<u8> {
        Layout::text_of_plan(&self.layouts, plan)
    }

    /// Whether another extension has put its own plan in place of the one with the joins.
    pub fn is_replaced(&self, plan: Statement) -> bool {
        let Some(searched_shape) = self.searched_for else { return false };
        let is_another_plan = searched_shape != plan.shape() || self.layouts.is_empty();
        is_another_plan && self.text_of(plan).is_empty()
    }
}
