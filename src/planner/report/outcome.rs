//! How a search ended.

use crate::pins::cache::Origin;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::set::Hedges;
use crate::planner::orders::pinned::Misfit;
use crate::planner::paths::joined::{Choice, Joined, Member};
use crate::stats::Event;
use qjoin_core::Solver;
use std::borrow::Cow;
use std::rc::Rc;
use std::time::Duration;

pub struct Search {
    pub members: Vec<Member>,
    pub outcome: Result<Rc<Joined>, Skip>,
    /// The join is known to have no rows, so no plan scans its members.
    pub is_empty: bool,
    /// Of its dearest path.
    pub most_cost: f64,
    pub remarks: Remarks,
    pub time: Duration,
}

/// What a search has to say besides its order.
#[derive(Default)]
pub struct Remarks {
    pub pin: PinUse,
    pub corrections: Vec<Correction>,
    pub hedges: Hedges,
    /// In the server's encoding, since they may quote aliases.
    pub notes: Vec<Vec<u8>>,
}

#[derive(Default)]
pub enum PinUse {
    #[default]
    None,
    Used(Origin),
    Misfit(Misfit),
}

/// Why a search went to PostgreSQL instead, for `qjoin.stats` and for EXPLAIN.
pub struct Skip(pub Option<Event>, pub Cow<'static, str>);

impl Skip {
    pub const TOO_FEW: Self =
        Self::new(Event::TooFewRelations, "fewer relations than qjoin.min_relations");
    pub const TOO_DEEP: Self =
        Self::new(Event::TooDeep, "the query nests too deeply for max_stack_depth");
    pub const ILLEGAL: Self =
        Self::new(Event::NoLegalOrder, "found no order that PostgreSQL accepts");
    pub const HINTED: Self =
        Self::new(Event::Hinted, "the statement has hints for another extension");
    /// By a race, or by the plan `stock`.
    pub const ASKED: Self = Self(None, Cow::Borrowed("PostgreSQL's own plan was asked for"));

    const fn new(event: Event, reason: &'static str) -> Self {
        Self(Some(event), Cow::Borrowed(reason))
    }
}

impl Search {
    pub fn event(&self) -> Option<Event> {
        Some(match self.outcome.as_ref().map(|joined| &joined.choice) {
            Err(Skip(event, _)) => return *event,
            Ok(Choice::Written) => Event::Forced,
            Ok(Choice::Solved(own)) if own.solution.solver == Solver::Anneal => Event::Anneal,
            Ok(Choice::Solved(own)) if own.solution.solver == Solver::Greedy => Event::Greedy,
            Ok(_) => Event::Exact,
        })
    }
}
