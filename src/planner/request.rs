//! What one of qjoin's functions wants from the planning of its own statement, and the answers.

use super::orders::variation::Variation;
use super::report::capture::Capture;
use super::report::layout::Layout;
use crate::pg::utils::overriding::Finally;
use crate::pg::{Plan, Statement};
use crate::pins::cache::{Origin, Pin};
use crate::pins::labels::Labels;
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

#[derive(Default)]
pub struct Request {
    pub capture: Option<Capture>,
    pub variation: Variation,
    /// A plan to try in place of any stored pin.
    pub pin: Option<Rc<Pin>>,
    /// In addition to those of any pin.
    pub labels: Labels,
    /// One for each search that has a place in the plan, in the order of planning.
    pub layouts: RefCell<Vec<Layout>>,
    /// The top node of the plan that qjoin has last seen, if it has searched a join for that.
    pub searched_for: Cell<Option<Plan>>,
    /// Why the pin did not fit, if it did not.
    pub misfit: RefCell<Option<Vec<u8>>>,
}

thread_local! {
    /// The address of a statement's text, and the request for it. Statements that are planned on
    /// the side, perhaps with other privileges, have another text.
    static REQUESTS: RefCell<Vec<(usize, Rc<Request>)>> = const { RefCell::new(Vec::new()) };
}

impl Request {
    /// To plan under `plan` as if it were pinned.
    pub fn under_plan(plan: &[u8], origin: Origin) -> Result<Self, &'static str> {
        let pin = Pin::parse(plan, origin)?;
        Ok(Self { pin: Some(Rc::new(pin)), ..Self::default() })
    }

    /// Runs `work`, which passes this very `text` to the planner, under the request.
    pub fn during<T>(self: &Rc<Self>, text: &CStr, work: impl FnOnce() -> T) -> T {
        REQUESTS.with_borrow_mut(|requests| requests.push((text.as_ptr() as usize, self.clone())));
        let _pop = Finally(|| drop(REQUESTS.with_borrow_mut(Vec::pop)));
        work()
    }

    pub fn made_for(text: &CStr) -> Option<Rc<Self>> {
        REQUESTS.with_borrow(|requests| {
            let (address, request) = requests.last()?;
            (*address == text.as_ptr() as usize).then(|| request.clone())
        })
    }

    pub fn for_graph() -> Self {
        Self { capture: Some(Capture::default()), ..Self::default() }
    }

    /// After planning: the plan in the form that a pin takes.
    pub fn text_of(&self, plan: Statement) -> Vec<u8> {
        let text = |layout: &Layout| Some(layout.text(&layout.tree(plan)?));
        self.layouts.borrow().iter().filter_map(text).collect::<Vec<_>>().join(&b"; "[..])
    }

    /// After planning: whether another extension has put its own plan in place of the one with the joins.
    pub fn is_replaced(&self, plan: Statement) -> bool {
        let is_other = |top| top != plan.top() || self.layouts.borrow().is_empty();
        self.searched_for.get().is_some_and(is_other) && self.text_of(plan).is_empty()
    }

    /// After planning: whether the plan that it gave, if any, was followed.
    pub fn fits(&self) -> bool {
        self.pin.is_none() || self.misfit.borrow().is_none()
    }
}
