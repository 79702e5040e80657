//! What one of qjoin's functions wants from the planning of its own statement, and the answers.

use super::orders::variation::Variation;
use super::report::capture::Capture;
use super::report::layout::Layout;
use crate::pg::{Finally, Statement, lock};
use crate::pins::cache::Pin;
use crate::pins::labels::Labels;
use std::ffi::CStr;
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Default)]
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
    pub capture: Capture,
    /// One for each search that has a place in the plan, in the order of planning.
    pub layouts: Vec<Layout>,
    /// The address of the top node of the plan that qjoin has last seen, if it has searched a join for that.
    pub searched_for: Option<usize>,
    /// Why the pin did not fit, if it did not.
    pub misfit: Option<Vec<u8>>,
}

/// A request while its statement is planned.
pub struct Pending {
    /// The address of the statement's text. Statements that are planned on the side, perhaps with other
    /// privileges, have another text.
    text: usize,
    pub request: Request,
    answer: Mutex<Answer>,
}

/// Other extensions' hooks lie between the caller and qjoin's, so no argument can carry it.
static INNERMOST: Mutex<Option<Arc<Pending>>> = Mutex::new(None);

impl Request {
    /// Runs `work`, which passes this very `text` to the planner, under the request.
    pub fn during<T>(self, text: &CStr, work: impl FnOnce() -> T) -> (T, Answer) {
        let pending = Arc::new(Pending {
            text: text.as_ptr().addr(),
            request: self,
            answer: Mutex::default(),
        });
        let mut outer = lock(&INNERMOST).replace(pending.clone());
        let _restore = Finally(|| *lock(&INNERMOST) = outer.take());
        let result = work();
        (result, std::mem::take(&mut pending.answer()))
    }
}

impl Pending {
    pub fn made_for(text: &CStr) -> Option<Arc<Self>> {
        lock(&INNERMOST).clone().filter(|own| own.text == text.as_ptr().addr())
    }

    /// Keeps the graph of a search of `size` relations, if it is wanted and the largest so far.
    pub fn offer_graph(&self, size: usize, capture: impl FnOnce() -> Capture) {
        if self.request.wants_graph && size > self.answer().capture.size {
            self.answer().capture = capture();
        }
    }

    pub fn answer(&self) -> MutexGuard<'_, Answer> {
        lock(&self.answer)
    }
}

impl Answer {
    /// The plan in the form that a pin takes.
    pub fn text_of(&self, plan: Statement) -> Vec<u8> {
        let text = |layout: &Layout| Some(layout.text(&layout.tree(plan)?));
        self.layouts.iter().filter_map(text).collect::<Vec<_>>().join(&b"; "[..])
    }

    /// Whether another extension has put its own plan in place of the one with the joins.
    pub fn is_replaced(&self, plan: Statement) -> bool {
        let is_other = |top| top != plan.top().as_ptr().addr() || self.layouts.is_empty();
        self.searched_for.is_some_and(is_other) && self.text_of(plan).is_empty()
    }
}
