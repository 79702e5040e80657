//! The text that a key is a hash of. Objects go by name, so a key outlasts a dump and a restore.

use crate::pg::catalog::lookups::*;
use crate::pg::utils::text::portable;
use pgrx::pg_sys::Oid;

#[derive(Default)]
pub struct Text(pub Vec<u8>);

impl Text {
    pub fn word(&mut self, word: &[u8]) {
        self.0.extend_from_slice(word);
        self.0.push(0);
    }

    pub fn number(&mut self, number: impl Into<i64>) {
        self.0.extend_from_slice(&(number.into() as i32).to_le_bytes());
    }

    pub fn kind(&mut self, node: &str, kind: impl Into<i64>) {
        self.word(node.as_bytes());
        self.number(kind);
    }

    /// A dump may be restored into another encoding.
    pub fn name(&mut self, name: &[u8]) {
        if name.is_ascii() { self.word(name) } else { self.word(&portable(name)) }
    }

    /// A function goes without its arguments' types, since drivers choose other types for their values.
    pub fn function(&mut self, function: Oid) {
        self.name(&get_func_name(function));
        if !is_built_in(function) {
            self.name(&get_namespace_name_or_temp(get_func_namespace(function)));
        }
    }

    pub fn table(&mut self, table: Oid) {
        self.name(&get_namespace_name_or_temp(get_rel_namespace(table)));
        self.name(&get_rel_name(table));
    }

    /// An operator, with its schema unless it is built in.
    pub fn operator(&mut self, operator: Oid) {
        if is_built_in(operator) {
            return self.name(&get_opname(operator));
        }
        let qualified = format_operator_qualified(operator);
        self.name(qualified.split(|&byte| byte == b'(').next().unwrap_or_default());
    }
}
