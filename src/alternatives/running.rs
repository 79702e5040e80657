//! A statement that the executor is about to run, or is running.

use super::source::Source;
use super::subject::{Proposal, Recipe, Subject};
use crate::pg::catalog::changes::Moment;
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::execution::Execution;
use crate::pg::{Query, Statement};
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::statements::Entry;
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
        let entry = source.identity.for_current_role();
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
        let (text, cursor_options) =
            (self.execution.source_text().into(), self.source.cursor_options);
        Subject { query: self.query, text, cursor_options, purpose, is_counted: false }
    }

    /// `None` if planning fails, or gives a plan that could not answer for the given one.
    pub fn propose(&self, recipe: &Recipe, purpose: Purpose) -> Option<Proposal> {
        let limit = LEAST_PLANNING_LIMIT.max(self.source.planning_time * PLANNING_FACTOR);
        let proposal = self.subject(purpose).propose(recipe, self.execution.inputs(), limit)?;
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
