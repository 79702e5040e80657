//! PostgreSQL's nodes: those of the parser, of the planner, and of a finished plan.

pub mod alternative;
pub mod carrier;
pub mod finding;
pub mod parse;
pub mod path;
pub mod plan;
pub mod planner;
pub mod query;
pub mod relids;
mod scrolling;
pub mod wrapper;
