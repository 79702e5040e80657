//! The catalogs, and the extension's own table.

pub mod changes;
mod functions;
pub mod lookups;
mod pin_table;
mod privileges;

pub use {changes::*, functions::*, lookups::*, pin_table::*, privileges::*};
