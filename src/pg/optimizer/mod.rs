//! The planner's estimates, paths and join relations.

pub mod corrections;
pub mod estimates;
pub mod join_methods;
pub mod joinrels;
mod paths;
pub mod statistics;
mod subqueries;
mod unique_keys;
