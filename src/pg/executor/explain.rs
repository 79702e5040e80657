//! Writes to EXPLAIN's output. PostgreSQL escapes each value for the format in use.

use super::explain_format::Format;
use crate::pg::nodes::{Expr, List, Wrap, nodes};
use crate::pg::utils::c_string;
use pgrx::pg_sys::{self, ExplainFormat};
use std::ffi::{CStr, c_char};

nodes! {
    Output = ExplainState {
        raw_format: ExplainFormat::Type = format,
        has_run: bool = analyze,
        shows_costs: bool = costs,
        shows_summary: bool = summary,
    }
}

impl Output {
    /// An output of its own for the plan that `execution` runs, under EXPLAIN's `options`.
    ///
    /// # Safety
    /// PostgreSQL has accepted the options, and the executor has started but not ended.
    pub unsafe fn apart(options: *mut pg_sys::List, execution: *mut pg_sys::QueryDesc) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let state = pg_sys::NewExplainState();
            let (mut analyze, mut summary) = (false, None);
            for option in List::<Expr>::wrap(options).map(|node| node.0.cast::<pg_sys::DefElem>()) {
                match CStr::from_ptr((*option).defname).to_bytes() {
                    b"analyze" => analyze = pg_sys::defGetBoolean(option),
                    b"summary" => summary = Some(pg_sys::defGetBoolean(option)),
                    b"costs" => (*state).costs = pg_sys::defGetBoolean(option),
                    b"format" => {
                        (*state).format =
                            match CStr::from_ptr(pg_sys::defGetString(option)).to_bytes() {
                                b"json" => ExplainFormat::EXPLAIN_FORMAT_JSON,
                                b"xml" => ExplainFormat::EXPLAIN_FORMAT_XML,
                                b"yaml" => ExplainFormat::EXPLAIN_FORMAT_YAML,
                                _ => ExplainFormat::EXPLAIN_FORMAT_TEXT,
                            }
                    }
                    _ => {}
                }
            }
            // Printing the plan names the relations, and leaves the indentation as a section needs it.
            pg_sys::ExplainBeginOutput(state);
            pg_sys::ExplainOpenGroup(c"Query".as_ptr(), std::ptr::null(), true, state);
            pg_sys::ExplainPrintPlan(state, execution);
            ((*state).analyze, (*state).summary) = (analyze, summary.unwrap_or(analyze));
            Self(state)
        }
    }

    /// The bytes that `write` adds.
    pub fn capture(self, write: impl FnOnce()) -> Vec<u8> {
        // SAFETY: the buffer is live, and holds `len` bytes.
        let written = || unsafe {
            let buffer = &*(*self.0).str_;
            std::slice::from_raw_parts(buffer.data.cast::<u8>(), buffer.len as usize)
        };
        let start = written().len();
        write();
        written()[start..].to_vec()
    }

    pub fn format(self) -> Format {
        match self.raw_format() {
            ExplainFormat::EXPLAIN_FORMAT_JSON => Format::Json,
            ExplainFormat::EXPLAIN_FORMAT_XML => Format::Xml,
            ExplainFormat::EXPLAIN_FORMAT_YAML => Format::Yaml,
            _ => Format::Text,
        }
    }

    pub fn is_text(self) -> bool {
        self.format() == Format::Text
    }

    /// The alias under which the plan shows a range table entry, if it shows it at all.
    pub fn alias(self, index: usize) -> Option<Vec<u8>> {
        // SAFETY: the list is null or live, and each cell is null or a string.
        unsafe {
            let names =
                (*self.0).rtable_names.as_ref().filter(|names| index <= names.length as usize)?;
            let name = (*names.elements.add(index.checked_sub(1)?)).ptr_value.cast::<c_char>();
            (!name.is_null()).then(|| CStr::from_ptr(name).to_bytes().to_vec())
        }
    }

    /// A JSON array, or its like. Text output has no groups.
    pub fn list(self, name: &CStr, contents: impl FnOnce()) {
        self.group(name, name.as_ptr(), false, contents);
    }

    /// A JSON object under a key, or its like.
    pub fn object(self, name: &CStr, contents: impl FnOnce()) {
        self.group(name, name.as_ptr(), true, contents);
    }

    /// A JSON object in an array, or its like.
    pub fn item(self, name: &CStr, contents: impl FnOnce()) {
        self.group(name, std::ptr::null(), true, contents);
    }

    fn group(self, name: &CStr, label: *const c_char, has_keys: bool, contents: impl FnOnce()) {
        // SAFETY: the strings are live or null, and the group is closed as it was opened.
        unsafe {
            pg_sys::ExplainOpenGroup(name.as_ptr(), label, has_keys, self.0);
            contents();
            pg_sys::ExplainCloseGroup(name.as_ptr(), label, has_keys, self.0);
        }
    }

    /// Indents text output. The other formats indent by group.
    pub fn indented(self, contents: impl FnOnce()) {
        let step = i32::from(self.is_text());
        // SAFETY: the state is live.
        unsafe {
            (*self.0).indent += step;
            contents();
            (*self.0).indent -= step;
        }
    }

    pub fn text(self, key: &CStr, value: &[u8]) {
        let value = c_string(value);
        // SAFETY: the strings are live.
        unsafe { pg_sys::ExplainPropertyText(key.as_ptr(), value.as_ptr(), self.0) }
    }

    pub fn number(self, key: &CStr, value: f64, decimals: i32, unit: Option<&CStr>) {
        let unit = unit.map_or(std::ptr::null(), CStr::as_ptr);
        // SAFETY: the strings are live, and the unit may be null.
        unsafe { pg_sys::ExplainPropertyFloat(key.as_ptr(), unit, value, decimals, self.0) }
    }

    pub fn flag(self, key: &CStr, value: bool) {
        // SAFETY: the string is live.
        unsafe { pg_sys::ExplainPropertyBool(key.as_ptr(), value, self.0) }
    }
}
