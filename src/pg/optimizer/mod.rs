//! The planner's estimates, paths and join relations.

pub mod behind;
pub mod conditions;
pub mod corrections;
pub mod distinct;
pub mod estimates;
pub mod join_methods;
pub mod joinrels;
pub mod paths;
pub mod scans;
pub mod statistics;
pub mod unique_keys;
