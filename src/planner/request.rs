//! What one of qjoin's functions wants from the planning of its own statement, and the answers.

use super::orders::variation::Variation;
use super::report::capture::Capture;
use super::report::layout::Layout;
use crate::pins::cache::Pin;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Default)]
pub struct Request {
    pub capture: Option<Capture>,
    pub variation: Variation,
    /// A plan to try in place of any stored pin.
    pub pin: Option<Rc<Pin>>,
    /// One for each search that has a place in the plan, in the order of planning.
    pub layouts: RefCell<Vec<Layout>>,
    /// Why the pin did not fit, if it did not.
    pub misfit: RefCell<Option<Vec<u8>>>,
}

impl Request {
    pub fn varied(variation: Variation) -> Self {
        Self { variation, ..Self::default() }
    }

    /// After planning: whether the plan that it gave, if any, was followed.
    pub fn fits(&self) -> bool {
        self.pin.is_none() || self.misfit.borrow().is_none()
    }
}
