//! The stored pins. Planning only ever reads them, through a cache.

pub mod cache;
pub mod store;

/// The version of a stored pin: of what goes into its key, and of its plan's syntax.
pub const FORMAT: i32 = 1;
