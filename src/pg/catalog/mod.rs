//! The catalogs, and the extension's own table.

pub mod pin_table;
pub mod privileges;
