//! What a plan carries so that its runs can be followed, and its statement be planned again.
//!
//! The planner scribbles on its query, so planning again takes a copy, which is in `carrier::Queries`.
//! Parsing the text again would not do: names, `'now'` and a function's variables may mean something else by then.

use crate::pg::catalog::changes::Moment;
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::executor::attempt;
use crate::pg::nodes::carrier::Attachment;
use crate::pg::nodes::plan::Statement;
use crate::planner::finish::Chooser;
use crate::statements::Entry;
use pgrx::pg_sys::{CURSOR_OPT_FAST_PLAN, CURSOR_OPT_HOLD, CURSOR_OPT_SCROLL};
use qjoin_core::record::comparison::{Draw, Side};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Where a plan has come from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Source {
    /// That of the role which has planned it.
    pub entry: Entry,
    /// The statement's part of the text that the executor gets. `None` if it may not be shown.
    pub span: Option<Span>,
    pub chooser: Chooser,
    /// qjoin's search has chosen some of its joins, though a pin may have chosen others.
    pub has_searched: bool,
    pub cursor_options: i32,
    /// The planner had no values for any parameters.
    pub is_generic: bool,
    /// A pin wants a plan for each run's values in place of this one.
    pub needs_custom_plan: bool,
    /// PostgreSQL does not cache it.
    pub runs_once: bool,
    /// It changes and locks nothing until it has found its rows.
    pub finds_rows_first: bool,
    /// `None` if `qjoin.stock_share` is 0.
    pub draw: Option<Draw>,
    /// It has only been made because its forerunner was dropped for a new draw.
    pub is_drawn_again: bool,
    /// It tells a plan that may be cached from the session's others.
    pub number: u64,
    /// The catalogs as they were when planning began.
    pub planned_at: Moment,
    pub planning_time: Duration,
    /// What it has taken after that to prepare for following its runs.
    pub following_time: Duration,
}

impl Attachment for Source {
    const TAG: u8 = b's';
}

impl Source {
    /// Whether `qjoin.stock_share` has left the planning to PostgreSQL.
    pub fn is_left_to_stock(self) -> bool {
        self.draw.is_some_and(|draw| draw.side == Side::Stock)
    }

    /// Whether it is for a cursor WITH HOLD, which COMMIT reads to its end.
    pub fn is_held_past_commit(self) -> bool {
        self.cursor_options as u32 & CURSOR_OPT_HOLD != 0
    }

    pub fn is_for_cursor(self) -> bool {
        self.cursor_options as u32 & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL | CURSOR_OPT_HOLD)
            != 0
    }
}

/// One statement's place in a text that may hold several, in bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Span {
    start: usize,
    /// 0 for the last statement, which takes the rest.
    length: usize,
}

impl Span {
    /// `None` for the unknown place that a rule's action has.
    pub fn new(start: i32, length: i32) -> Option<Self> {
        Some(Self { start: start.try_into().ok()?, length: length.try_into().ok()? })
    }

    /// It is empty if the text is too short to be the one that this was a part of.
    pub fn of(self, text: &[u8]) -> &[u8] {
        let end = if self.length == 0 { text.len() } else { self.start + self.length };
        text.get(self.start..end).unwrap_or_default().trim_ascii()
    }
}

/// What `catalog::repeatable` has said of the statement when it was planned. A plan has this only if rescue or
/// automatic tuning was on then.
#[derive(Serialize, Deserialize)]
pub struct Obstacles {
    /// Against running the statement again, as a rescue does.
    pub of_whole: Option<Obstacle>,
    /// Against running the SELECT that finds its rows, as a trial does.
    pub of_finding: Option<Obstacle>,
}

impl Attachment for Obstacles {
    const TAG: u8 = b'o';
}

impl Obstacles {
    /// Whether a planning now would find out what the plan's own has not.
    pub fn are_worth_another_look(plan: Statement) -> bool {
        match plan.attached::<Self>() {
            Some(obstacles) => {
                obstacles.of_whole.is_some_and(|obstacle| obstacle.is_unchecked())
                    && attempt::is_possible()
            }
            None => true,
        }
    }

    pub fn of(plan: Statement) -> Self {
        let unchecked =
            || Some(Obstacle::new("it was planned while rescue and automatic tuning were off"));
        plan.attached().unwrap_or_else(|| Self { of_whole: unchecked(), of_finding: unchecked() })
    }
}

/// The plan's joins in the form that a pin takes. A plan has this only if its record may want it.
#[derive(Serialize, Deserialize)]
pub struct PlanText(pub Vec<u8>);

impl Attachment for PlanText {
    const TAG: u8 = b'u';
}
