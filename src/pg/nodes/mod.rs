//! PostgreSQL's nodes: those of the parser, of the planner, and of a finished plan.

pub mod alternative;
pub mod carrier;
pub mod parse;
pub mod path;
pub mod plan;
pub mod planner;
pub mod relids;
pub mod repeatable;
pub mod wrapper;
