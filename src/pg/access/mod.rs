//! Reads a table's rows while a statement is planned.
//!
//! It pins pages and tests visibility itself, so it takes no lock, not even a predicate lock, and
//! prunes nothing. Every page counts against a limit, whether or not it holds a live row.

mod harmless;
mod heap;
mod index;
mod source;

pub use harmless::columns_if_harmless;
pub use heap::{Key, Reader, Tally};
pub use index::{Bound, Equality, Found};
pub use source::{Source, is_possible};
