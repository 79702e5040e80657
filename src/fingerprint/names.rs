//! The text that a key is a hash of. Objects go by name, so a key outlasts a dump and a restore.

use crate::pg::utils::text::portable;
use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::ffi::{CStr, c_char};

thread_local! {
    /// Built-in operators and functions keep their names.
    static BUILT_IN_NAMES: RefCell<FxHashMap<Oid, Vec<u8>>> = RefCell::default();
}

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

    /// # Safety
    /// The name is null or a string.
    pub unsafe fn name(&mut self, name: *const c_char) {
        // SAFETY: the caller's promise.
        let name = if name.is_null() { b"" } else { unsafe { CStr::from_ptr(name) }.to_bytes() };
        // A dump may be restored into another encoding.
        if name.is_ascii() { self.word(name) } else { self.word(&portable(name)) }
    }

    /// An operator or a function, by its name alone: drivers choose other types for their values.
    pub fn operator_name(&mut self, operator: Oid) {
        self.routine(operator, pg_sys::get_opname);
    }

    fn routine(&mut self, routine: Oid, name_of: unsafe fn(Oid) -> *mut c_char) {
        let start = self.0.len();
        if BUILT_IN_NAMES
            .with_borrow(|names| names.get(&routine).map(|name| self.0.extend(name)))
            .is_some()
        {
            return;
        }
        // SAFETY: the lookup returns null or a string.
        unsafe { self.name(name_of(routine)) };
        if routine.to_u32() < pg_sys::FirstGenbkiObjectId {
            BUILT_IN_NAMES.with_borrow_mut(|names| names.insert(routine, self.0[start..].to_vec()));
        }
    }

    pub fn schema(&mut self, schema: Oid) {
        // SAFETY: the lookup returns null or a string.
        unsafe { self.name(pg_sys::get_namespace_name_or_temp(schema)) }
    }

    pub fn function(&mut self, function: Oid) {
        self.routine(function, pg_sys::get_func_name);
        if function.to_u32() >= pg_sys::FirstNormalObjectId {
            // SAFETY: it looks up the catalogs.
            self.schema(unsafe { pg_sys::get_func_namespace(function) });
        }
    }

    pub fn table(&mut self, table: Oid) {
        // SAFETY: these look up the catalogs.
        unsafe {
            self.schema(pg_sys::get_rel_namespace(table));
            self.name(pg_sys::get_rel_name(table));
        }
    }

    /// An operator, with its schema unless it is built in.
    pub fn operator(&mut self, operator: Oid) {
        if operator.to_u32() < pg_sys::FirstNormalObjectId {
            return self.routine(operator, pg_sys::get_opname);
        }
        // SAFETY: the operator exists, and the result is a string.
        let qualified = unsafe { CStr::from_ptr(pg_sys::format_operator_qualified(operator)) };
        let name = qualified.to_bytes().split(|&byte| byte == b'(').next().unwrap_or_default();
        self.word(&portable(name));
    }

    /// A type, whatever the search path is.
    pub fn data_type(&mut self, data_type: Oid, modifier: i32) {
        // SAFETY: the type exists, and the result is a string.
        unsafe { self.name(pg_sys::format_type_be_qualified(data_type)) };
        self.number(modifier);
    }
}
