//! The planner's estimates, paths and join relations.

mod behind;
mod corrections;
mod distinct;
mod estimates;
mod join_methods;
mod joinrels;
mod paths;
mod statistics;
mod unique_keys;

pub use {corrections::*, distinct::*, join_methods::*, paths::*, statistics::*};
