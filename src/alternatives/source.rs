//! What a plan carries so that its statement can be planned again. The planner scribbles on its query,
//! so the plan has a copy. Parsing the text again would not do: names, `'now'` and a function's
//! variables may mean something else by then.

use crate::pg::Attachment;
use crate::pg::catalog::functions::Unsafe;
use crate::planner::finish::Chooser;
use crate::statements::Identity;
use pgrx::pg_sys::{CURSOR_OPT_FAST_PLAN, CURSOR_OPT_HOLD, CURSOR_OPT_SCROLL};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Source {
    pub identity: Identity,
    pub chooser: Chooser,
    pub cursor_options: i32,
    /// The planner had no values for any parameters.
    pub is_generic: bool,
    /// A pin wants a plan for each run's values in place of this one.
    pub needs_custom_plan: bool,
    /// PostgreSQL does not cache it, so it could follow a remembered plan when it was made.
    pub runs_once: bool,
    /// It tells this planning from the session's others.
    pub number: u64,
    pub planning_time: Duration,
    pub unsafe_function: Option<Unsafe>,
}

impl Attachment for Source {
    const TAG: u8 = b's';
}

impl Source {
    pub fn is_for_cursor(self) -> bool {
        self.cursor_options as u32 & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL | CURSOR_OPT_HOLD)
            != 0
    }
}
