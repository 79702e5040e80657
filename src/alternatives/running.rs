//! A statement that the executor is about to run, or is running, and the one way to plan it again.

use crate::alternatives::source::{Obstacles, Source};
use crate::alternatives::subject::{Proposal, Recipe, Subject, Unplanned};
use crate::pg::catalog::repeatable::bodies::Bodies;
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::execution::Execution;
use crate::pg::nodes::carrier::Queries;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::query::unless_too_deep;
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::statements::Entry;
use qjoin_core::record::events::Event;
use qjoin_core::record::remembered::{Proof, Remembered, Scale};
use qjoin_core::record::search::Turn;
use std::time::Duration;

/// Where no race sets the limit, planning may take this many times what it took at first, and this long in
/// any case. Such a planning follows an order that is given, so the limit only guards against the unforeseen.
const PLANNING_FACTOR: u32 = 20;
const LEAST_PLANNING_LIMIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Running {
    pub execution: Execution,
    pub source: Source,
    /// That of the role which runs it.
    pub entry: Entry,
    /// The plan that PostgreSQL has passed to the executor.
    pub given: Statement,
}

impl Running {
    /// `None` if the plan has no join, or is a cheap lookup.
    pub fn new(execution: Execution) -> Option<Self> {
        let given = execution.plan();
        let source: Source = given.attached()?;
        Some(Self { execution, source, entry: source.entry.for_current_role(), given })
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
        let (labels, _) = Labels::split(plan);
        let is_generic = self.source.is_generic && !labels.is_custom;
        Recipe { is_generic, ..Recipe::following(plan, origin) }
    }

    /// The trees that the given plan carries. `None` if a catalog has changed under them since its planning.
    pub fn current_queries(&self) -> Option<Queries> {
        let queries = self.given.queries()?;
        let planned_at = self.source.planned_at;
        let is_current = planned_at.holds_for_plan(self.given)
            && unless_too_deep(|| planned_at.holds_for_query(queries.whole)) == Some(true);
        if !is_current {
            // PostgreSQL may see no reason to drop a cached plan, which would then stay too old for good.
            self.entry.expiry().expire_in_this_session();
            return None;
        }
        Some(queries)
    }

    /// Whether planning the query now would make of it what the given plan does. The role may have changed since
    /// the executor started, and any setting since the plan was made.
    fn means_the_same(&self, query: Query) -> bool {
        let bodies: Bodies = self.given.attached().unwrap_or_default();
        self.entry.for_current_role() == self.entry
            && bodies.hold_for(query, self.source.planned_at)
    }

    /// What to plan for this purpose: for a trial the SELECT that finds the rows, and otherwise the statement.
    /// `None` if it may not be planned again.
    ///
    /// Only a pin asks for a planning. Without that, the statement must qualify at least for trials. Whatever
    /// else it has then computes the values that it writes, and planning may call no user's function for those.
    pub fn subject(&self, purpose: Purpose) -> Option<Subject> {
        if purpose != Purpose::Asked && Obstacles::of(self.given).of_finding.is_some() {
            return None;
        }
        let queries = self.current_queries()?;
        if purpose != Purpose::Asked && !self.means_the_same(queries.whole) {
            return None;
        }
        Some(Subject {
            written: queries.whole,
            query: if purpose == Purpose::Trial { queries.finding } else { queries.whole },
            text: self.execution.source_text().into(),
            cursor_options: self.source.cursor_options,
            inputs: self.execution.inputs(),
            purpose,
            is_counted: false,
        })
    }

    /// A plan that could answer for the given one, if it can be made within `limit`.
    pub fn propose(
        &self,
        recipe: &Recipe,
        purpose: Purpose,
        limit: Duration,
    ) -> Result<Proposal, Unplanned> {
        let subject = self.subject(purpose).ok_or(Unplanned::Failed)?;
        let proposal = subject.propose(recipe, limit)?;
        if proposal.plan.may_replace(self.given, self.source.planned_at) {
            Ok(proposal)
        } else {
            Err(Unplanned::Failed)
        }
    }

    /// The limit for a planning that is no part of a race.
    pub fn ample_planning_time(&self) -> Duration {
        LEAST_PLANNING_LIMIT.max(self.source.planning_time * PLANNING_FACTOR)
    }

    /// The statement's own text. It is empty if that may not be shown.
    pub fn text(&self) -> &[u8] {
        let whole_text = self.execution.source_text().to_bytes();
        self.source.span.map_or(&[], |span| span.of(whole_text))
    }

    /// Puts the statement into the store as `entry`, unless it is there.
    pub fn enter_store(&self, entry: Entry) {
        entry.create(self.text(), self.execution.query_id());
    }

    /// Tells the statement's record of an event. Returns a turn of trials if the record grants one.
    pub fn report(&self, event: &Event) -> Option<Turn> {
        self.entry.report(event, self.execution.query_id())
    }

    /// Describes a plan that has won on this run's values in `time`, where the statement took `displaced_time`.
    /// `None` if later runs could not get it.
    pub fn remember(
        &self,
        plan: Vec<u8>,
        proof: Proof,
        time: Duration,
        displaced_time: Duration,
    ) -> Option<Remembered> {
        // Its cost must be the one that later runs will see, and not that of the recipe which has found it.
        let recipe = self.following(&plan, Origin::Remembered);
        let followed = self.propose(&recipe, Purpose::Rival, self.ample_planning_time()).ok()?;
        let scale = Scale {
            tables: self.given.table_sizes(),
            usual_cost: self.given.cost(),
            own_cost: followed.plan.cost(),
            is_for_cursor: self.source.is_for_cursor(),
        };
        Some(Remembered::new(plan, proof, scale, time, displaced_time))
    }
}

/// The same for two plans that run alike.
pub fn identity(shape: u64, is_compiled: bool) -> u64 {
    shape ^ u64::from(is_compiled)
}

pub fn identity_of(plan: Statement) -> u64 {
    identity(plan.shape(), plan.is_compiled())
}
