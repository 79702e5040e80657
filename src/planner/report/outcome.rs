//! How a search ended.

use crate::order_syntax::Name;
use crate::pins::cache::Origin;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::Hedges;
use crate::planner::orders::pinned::Misfit;
use crate::planner::paths::joined::{Choice, Joined, Member};
use crate::stats::Event;
use qjoin_core::graph::MAX_RELATIONS;
use qjoin_core::options::Solver;
use std::rc::Rc;
use std::time::Duration;

pub struct Search {
    pub members: Vec<Member>,
    /// Its base relations one by one, if a request may need them.
    pub named: Vec<(Name, Member)>,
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

/// Why a search went to PostgreSQL instead.
pub enum Skip {
    TooFewRelations,
    TooManyRelations,
    TooDeep,
    NoLegalOrder,
    Hinted,
    /// A race or the plan `stock` asks for what PostgreSQL does.
    Asked,
    InternalError(String),
}

impl Skip {
    pub fn reason(&self) -> String {
        match self {
            Self::TooFewRelations => "fewer relations than qjoin.min_relations".into(),
            Self::TooManyRelations => format!("more than {MAX_RELATIONS} relations"),
            Self::TooDeep => "the query nests too deeply for max_stack_depth".into(),
            Self::NoLegalOrder => "found no order that PostgreSQL accepts".into(),
            Self::Hinted => "the statement has hints for another extension".into(),
            Self::Asked => "PostgreSQL's own plan was asked for".into(),
            Self::InternalError(message) => format!("internal error: {}", message.escape_default()),
        }
    }
}

impl Search {
    pub fn event(&self) -> Option<Event> {
        Some(match &self.outcome {
            Ok(joined) => match &joined.choice {
                Choice::Written => Event::Forced,
                Choice::Obvious { .. } => Event::Exact,
                Choice::Solved(solved) => match solved.solution.solver {
                    Solver::Anneal => Event::Anneal,
                    Solver::Greedy => Event::Greedy,
                    _ => Event::Exact,
                },
            },
            Err(Skip::TooFewRelations) => Event::TooFewRelations,
            Err(Skip::TooManyRelations) => Event::TooManyRelations,
            Err(Skip::TooDeep) => Event::TooDeep,
            Err(Skip::NoLegalOrder) => Event::NoLegalOrder,
            Err(Skip::Hinted) => Event::Hinted,
            Err(Skip::InternalError(_)) => Event::InternalError,
            Err(Skip::Asked) => return None,
        })
    }
}
