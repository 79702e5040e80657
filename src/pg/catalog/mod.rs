//! The catalogs, and the extension's own table.

pub mod own_table;
pub mod privileges;
