//! The ways in which a watched statement is planned again, and what they learn from the runs.

use super::subject::{Proposal, Subject};
use crate::pg::executor::trial::Output;
use crate::pg::executor::watch::NodeWork;
use crate::pg::nodes::plan::Statement;
use crate::pg::optimizer::join_methods::Method;
use crate::planner::request::Request;
use crate::planner::{Observation, Variation};
use crate::tuning::feedback::{self, Extent};
use crate::tuning::subject::Settings;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// As without a rescue.
    Usual,
    BoundValues,
    Observed,
    Stock,
    IgnoringLimit,
    Without(Method),
}

impl Way {
    pub fn name(self) -> &'static str {
        match self {
            Self::Usual => "the usual plan",
            Self::BoundValues => "a plan for the bound values",
            Self::Observed => "a plan for the observed rows",
            Self::Stock => "stock PostgreSQL's plan",
            Self::IgnoringLimit => "a plan that ignores the LIMIT",
            Self::Without(Method::Hash) => "a plan without hash joins",
            Self::Without(Method::Merge) => "a plan without merge joins",
            Self::Without(Method::Loop | Method::Lookup) => "a plan without nested loops",
        }
    }

    pub fn plan(self, subject: &Subject, seen: &[Observation]) -> Option<Proposal> {
        let observed = || Variation::Observed(seen.to_vec());
        let (variation, settings): (_, Settings) = match self {
            Self::Usual | Self::BoundValues => (Variation::None, &[]),
            Self::Observed => (observed(), &[]),
            Self::Stock => (Variation::Stock, &[]),
            Self::IgnoringLimit => (Variation::IgnoreLimit, &[]),
            Self::Without(Method::Hash) => (observed(), &[(c"enable_hashjoin", c"off")]),
            Self::Without(Method::Merge) => (observed(), &[(c"enable_mergejoin", c"off")]),
            Self::Without(_) => (observed(), &[(c"enable_nestloop", c"off")]),
        };
        let uses_values = self != Self::Usual || !subject.source.is_generic;
        subject.plan(Request::varied(variation), settings, uses_values)
    }
}

/// Adds to `seen` what a run of `plan` has shown. `like` is a plan of the same shape.
pub fn observe(
    like: &Proposal,
    plan: Statement,
    work: &[NodeWork],
    extent: Extent,
    seen: &mut Vec<Observation>,
) {
    let outputs =
        work.iter().map(|node| (node.plan, Output { rows: node.rows, loops: node.loops }));
    feedback::observe(&like.request.layouts.borrow(), plan, &outputs.collect(), extent, seen);
}
