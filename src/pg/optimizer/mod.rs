//! The planner's estimates, paths and join relations.

mod corrections;
pub mod distinct;
pub mod estimates;
pub mod join_methods;
pub mod joinrels;
mod paths;
pub mod statistics;
mod subqueries;
mod unique_keys;
