//! The text that a key is a hash of. Objects go by name, so a key outlasts a dump and a restore.
//!
//! Every format of key is written with these functions, so what they write must never change.

use crate::pg::catalog::lookups::{
    format_operator_qualified, get_func_name, get_func_namespace, get_namespace_name_or_temp,
    get_opname, get_rel_name, get_rel_namespace, is_built_in,
};
use crate::pg::utils::text::portable;
use pgrx::pg_sys::Oid;
use xxhash_rust::xxh3::xxh3_128;

#[derive(Default)]
pub struct Text {
    pub bytes: Vec<u8>,
}

impl Text {
    /// The key for all that has been written.
    pub fn key(&self) -> u128 {
        xxh3_128(&self.bytes)
    }

    /// Writes a word with a zero byte after it, so that two words cannot run together.
    pub fn word(&mut self, word: &[u8]) {
        self.bytes.extend_from_slice(word);
        self.bytes.push(0);
    }

    /// Writes a number, a flag or an enum's value, as four bytes that are the same on any machine.
    pub fn number(&mut self, number: impl Into<i64>) {
        let number = number.into() as i32;
        self.bytes.extend_from_slice(&number.to_le_bytes());
    }

    /// Writes a word for a node, and a number for which kind of that node it is.
    pub fn kind(&mut self, node: &str, kind: impl Into<i64>) {
        self.word(node.as_bytes());
        self.number(kind);
    }

    /// Writes a name in UTF-8, because a dump may be restored into another encoding.
    pub fn name(&mut self, name: &[u8]) {
        if name.is_ascii() {
            self.word(name);
        } else {
            self.word(&portable(name));
        }
    }

    /// Writes a function, with its schema unless it is built in. It goes without its arguments'
    /// types, since drivers choose other types for their values.
    pub fn function(&mut self, function: Oid) {
        self.name(&get_func_name(function));
        if !is_built_in(function) {
            self.name(&get_namespace_name_or_temp(get_func_namespace(function)));
        }
    }

    /// Writes a table or a view, with its schema.
    pub fn table(&mut self, table: Oid) {
        self.name(&get_namespace_name_or_temp(get_rel_namespace(table)));
        self.name(&get_rel_name(table));
    }

    /// Writes an operator, with its schema unless it is built in, and without its operands' types.
    pub fn operator(&mut self, operator: Oid) {
        if is_built_in(operator) {
            self.name(&get_opname(operator));
            return;
        }
        let signature = format_operator_qualified(operator);
        let before_types = signature.split(|&byte| byte == b'(').next().unwrap_or_default();
        self.name(before_types);
    }
}
