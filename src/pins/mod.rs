//! The stored pins. Planning only ever reads them, through a cache.

pub mod cache;
pub mod labels;
pub mod store;
pub mod usage;

/// The version of a new pin: of what goes into its key, and of its plan's syntax.
pub const FORMAT: i32 = 2;
/// Version 0.2.0 stored this one. It differs only in the key.
const FORMAT_V1: i32 = 1;
