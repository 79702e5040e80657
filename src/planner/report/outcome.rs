//! How a search ended. This is kept until planning is over, when the report is written from it.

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

/// One join search that has ended.
pub struct Search {
    pub members: Vec<Member>,
    /// The join that qjoin built, or why it left the search to PostgreSQL.
    pub outcome: Result<Rc<Joined>, Skip>,
    /// The join is known to have no rows, so no plan scans its members.
    pub is_empty: bool,
    /// The total cost of the join's dearest path.
    pub most_cost: f64,
    pub remarks: Remarks,
    /// How long the search took.
    pub time: Duration,
}

/// What a search has to say besides its order.
#[derive(Default)]
pub struct Remarks {
    pub pin: PinUse,
    pub corrections: Vec<Correction>,
    pub hedges: Hedges,
    /// Sentences for EXPLAIN. They are in the server's encoding, since they may quote aliases.
    pub notes: Vec<Vec<u8>>,
}

/// What became of the statement's pin, or of its remembered plan, in one search.
#[derive(Default)]
pub enum PinUse {
    #[default]
    None,
    Used(Origin),
    Misfit(Misfit),
}

/// Why a search went to PostgreSQL instead: the event that `qjoin.stats` counts, if any, and the reason
/// that EXPLAIN shows.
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
    /// A race has asked for it, or the statement is pinned to the plan `stock`. This is not counted.
    pub const ASKED: Self = Self(None, Cow::Borrowed("PostgreSQL's own plan was asked for"));

    pub const AFTER_ERROR: Self =
        Self(None, Cow::Borrowed("the statement has failed under qjoin's plan"));

    pub const STOCK_SHARE: Self =
        Self(None, Cow::Borrowed("qjoin.stock_share has left this planning to PostgreSQL"));

    pub const MAY_SCROLL: Self =
        Self(None, Cow::Borrowed("a sorted cursor names neither SCROLL nor NO SCROLL"));

    pub const MAY_GO_STALE: Self = Self(
        None,
        Cow::Borrowed("it is prepared, and has a rule or a type that can change unnoticed"),
    );

    const fn new(event: Event, reason: &'static str) -> Self {
        Self(Some(event), Cow::Borrowed(reason))
    }
}

impl Search {
    /// The event under which `qjoin.stats` counts this search, if it counts it.
    pub fn event(&self) -> Option<Event> {
        let joined = match &self.outcome {
            Ok(joined) => joined,
            Err(Skip(event, _)) => return *event,
        };
        let event = match &joined.choice {
            Choice::Written => Event::Forced,
            Choice::Obvious { .. } => Event::Exact,
            Choice::Solved(solved) => match solved.solution.solver {
                Solver::Anneal => Event::Anneal,
                Solver::Greedy => Event::Greedy,
                _ => Event::Exact,
            },
        };
        Some(event)
    }
}
