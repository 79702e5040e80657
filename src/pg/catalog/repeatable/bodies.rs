//! Makes sure that a second planning puts the same bodies and default arguments into a query as the first.
//!
//! The planner reads those anew each time. What a body's text means depends on the search path, the role, the
//! time zone, the functions that exist by then and more. Rather than list all that, qjoin reads the bodies
//! again, and compares them.

use super::Inspection;
use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::carrier::Attachment;
use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::nodes::wrapper::Wrap;
use pgrx::pg_sys;
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};

/// A hash of the trees that an inspection has read from functions' definitions. `None` if it has read none.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Bodies(Option<u64>);

impl Attachment for Bodies {
    const TAG: u8 = b'b';
}

impl Bodies {
    pub(super) fn add(&mut self, body: Expr) {
        // SAFETY: the node is live, and the result is a string.
        let text = unsafe { Vec::<u8>::wrap(pg_sys::nodeToString(body.as_ptr().cast())) };
        let mut hasher = DefaultHasher::new();
        self.0.hash(&mut hasher);
        text.hash(&mut hasher);
        self.0 = Some(hasher.finish());
    }

    pub fn is_empty(self) -> bool {
        self.0.is_none()
    }

    /// Whether the query still leads to these bodies, and all that they name is as it was at `planned_at`.
    /// A function that was folded inside a body is in no list of the plan's.
    pub fn hold_for(self, query: Query, planned_at: Moment) -> bool {
        if self.is_empty() {
            return true;
        }
        let (_, inspection) = Inspection::of(query);
        let functions = inspection.opened_functions.into_iter().chain(inspection.allowed_functions);
        inspection.bodies == self
            && planned_at.holds_for_functions(functions)
            && planned_at.holds_for_types(inspection.allowed_types)
    }
}
