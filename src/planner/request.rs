//! What one of qjoin's functions wants from the planning of its own statement, and the answers.

use crate::pg::nodes::plan::Statement;
use crate::pg::utils::guc;
use crate::pg::utils::guc::Setting;
use crate::pg::utils::host::lock;
use crate::pg::utils::scoped::Finally;
use crate::pins::cache::Pin;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::Variation;
use crate::planner::report::layout::Layout;
use qjoin_core::Graph;
use std::ffi::CStr;
use std::sync::Mutex;

#[derive(Clone, Default)]
pub struct Request {
    pub wants_graph: bool,
    pub variation: Variation,
    /// A plan to try in place of any stored pin.
    pub pin: Option<Pin>,
    /// In addition to those of any pin.
    pub labels: Labels,
}

#[derive(Default)]
pub struct Answer {
    /// That of the largest search, with its count of relations before any were grouped.
    pub graph: Option<(Graph, usize)>,
    /// One for each search that has a place in the plan, in the order of planning.
    pub layouts: Vec<Layout>,
    /// The shape of the plan that qjoin has last seen, if it has searched a join for that.
    pub searched_for: Option<u64>,
    /// Why the pin did not fit, if it did not.
    pub misfit: Option<Vec<u8>>,
}

/// The innermost request, with the address of its statement's text. Statements that are planned on the
/// side, perhaps with other privileges, have another text. Other extensions' hooks lie between the caller
/// and qjoin's, so no argument can carry it.
static PENDING: Mutex<Option<(usize, Request, Answer)>> = Mutex::new(None);

impl Request {
    /// Runs `work`, which passes this very `text` to the planner, under the request and the settings.
    pub fn during<T>(
        self,
        text: &CStr,
        settings: &[Setting],
        work: impl FnOnce() -> T,
    ) -> (T, Answer) {
        let mut outer = lock(&PENDING).replace((text.as_ptr().addr(), self, Answer::default()));
        let _restore = Finally(|| *lock(&PENDING) = outer.take());
        (guc::with_settings(settings, work), answer(std::mem::take))
    }

    pub(super) fn made_for(text: &CStr) -> Option<Self> {
        Some(lock(&PENDING).as_ref().filter(|own| own.0 == text.as_ptr().addr())?.1.clone())
    }

    /// Keeps the graph of a search of `size` relations, if it is wanted and the largest so far.
    pub(super) fn offer_graph(&self, size: usize, make: impl FnOnce() -> Graph) {
        if self.wants_graph && answer(|own| own.graph.as_ref().is_none_or(|own| size > own.1)) {
            let graph = make();
            answer(|own| own.graph = Some((graph, size)));
        }
    }
}

/// Works on the answer to the request whose statement is being planned.
pub(super) fn answer<T>(work: impl FnOnce(&mut Answer) -> T) -> T {
    work(&mut lock(&PENDING).as_mut().expect("a request is pending").2)
}

impl Answer {
    /// The plan in the form that a pin takes.
    pub fn text_of(&self, plan: Statement) -> Vec<u8> {
        let text = |layout: &Layout| Some(layout.text(&layout.tree(plan)?));
        self.layouts.iter().filter_map(text).collect::<Vec<_>>().join(&b"; "[..])
    }

    /// Whether another extension has put its own plan in place of the one with the joins.
    pub fn is_replaced(&self, plan: Statement) -> bool {
        let is_other = |shape| shape != plan.shape() || self.layouts.is_empty();
        self.searched_for.is_some_and(is_other) && self.text_of(plan).is_empty()
    }
}
