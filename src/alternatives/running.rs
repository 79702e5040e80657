//! A statement that the executor is about to run, or is running, and what it takes to plan it again.

use crate::alternatives::subject::{Proposal, Recipe, Subject};
use crate::pg::catalog::changes::Moment;
use crate::pg::catalog::functions::Unsafe;
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::execution::Execution;
use crate::pg::nodes::carrier::Attachment;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::planner::finish::Chooser;
use crate::statements::Entry;
use pgrx::pg_sys::{CURSOR_OPT_FAST_PLAN, CURSOR_OPT_HOLD, CURSOR_OPT_SCROLL};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Planning may take this many times what it took at first, and this long in any case.
const PLANNING_FACTOR: u32 = 20;
const LEAST_PLANNING_LIMIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Running {
    pub execution: Execution,
    pub source: Source,
    pub query: Query,
    pub entry: Entry,
    /// The plan that PostgreSQL has passed to the executor, and when.
    pub given: Statement,
    given_at: Moment,
}

impl Running {
    /// `None` if the plan has no join, or is a cheap lookup.
    pub fn new(execution: Execution) -> Option<Self> {
        let given = execution.plan();
        let (source, query): (Source, _) = (given.attached()?, given.query()?);
        let entry = source.entry.for_current_role();
        Some(Self { execution, source, query, entry, given, given_at: Moment::now() })
    }

    /// Whether a plan for this run's values could differ from the given one.
    pub fn has_unseen_values(&self) -> bool {
        self.source.is_generic && self.execution.has_parameters()
    }

    /// The recipe that the given plan has, or would have without a remembered one.
    pub fn usual(&self) -> Recipe {
        Recipe { is_generic: self.source.is_generic, ..Recipe::default() }
    }

    /// The recipe that a pin of this plan would lead to.
    pub fn following(&self, plan: &[u8], origin: Origin) -> Recipe {
        let is_generic = self.source.is_generic && !Labels::split(plan).0.is_custom;
        Recipe { is_generic, ..Recipe::following(plan, origin) }
    }

    pub fn subject(&self, purpose: Purpose) -> Subject {
        let (text, inputs) = (self.execution.source_text().into(), self.execution.inputs());
        let cursor_options = self.source.cursor_options;
        Subject { query: self.query, text, cursor_options, inputs, purpose, is_counted: false }
    }

    /// `None` if planning fails, or gives a plan that could not answer for the given one.
    pub fn propose(&self, recipe: &Recipe, purpose: Purpose) -> Option<Proposal> {
        let limit = LEAST_PLANNING_LIMIT.max(self.source.planning_time * PLANNING_FACTOR);
        let proposal = self.subject(purpose).propose(recipe, limit)?;
        proposal.plan.may_replace(self.given, self.given_at).then_some(proposal)
    }

    pub fn is_catalog_unchanged(&self) -> bool {
        self.given.may_replace(self.given, self.given_at)
    }

    /// Puts the statement into the store, unless it is there.
    pub fn enter_store(&self) {
        self.entry.create(self.execution.statement_text(), self.execution.query_id());
    }
}

/// The same for two plans that run alike.
pub fn identity(shape: u64, is_compiled: bool) -> u64 {
    shape ^ u64::from(is_compiled)
}

pub fn identity_of(plan: Statement) -> u64 {
    identity(plan.shape(), plan.is_compiled())
}

/// What a plan carries beside a copy of its query, on which the planner scribbles. Parsing the text again
/// would not do: names, `'now'` and a function's variables may mean something else by then.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Source {
    /// That of the role which has planned it.
    pub entry: Entry,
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
