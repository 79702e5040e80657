//! PostgreSQL's nodes: those of the parser, of the planner, and of a finished plan.

mod alternative;
mod carrier;
mod parse;
mod path;
mod plan;
mod planner;
mod relids;
pub(super) mod repeatable;
mod wrapper;

pub use {carrier::*, parse::*, path::*, plan::*, planner::*, relids::*, wrapper::*};
