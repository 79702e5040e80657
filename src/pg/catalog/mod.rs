//! The catalogs, and the extension's own table.

pub mod changes;
pub mod expiry;
pub mod lookups;
pub mod pin_table;
pub mod privileges;
pub mod repeatable;
pub mod sizes;
