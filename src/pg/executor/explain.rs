//! Writes to EXPLAIN's output. PostgreSQL escapes each value for the format in use.

use crate::pg::executor::execution::Execution;
use crate::pg::nodes::parse::ExplainStmt;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap, nodes};
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::{self, ExplainFormat};
use std::ffi::CStr;

nodes! {
    Output = ExplainState {
        format: ExplainFormat::Type,
        printed: Option<Statement> = pstmt,
        aliases: List<Vec<u8>> = rtable_names,
        has_run: bool = analyze,
        shows_costs: bool = costs,
        shows_summary: bool = summary,
    }
}

/// How a group of properties is nested in the formats other than text.
#[derive(PartialEq)]
pub enum Group {
    /// In JSON, an array under a key.
    List,
    /// In JSON, an object under a key.
    Object,
    /// In JSON, an object in an array.
    Item,
}

impl Output {
    /// Makes an output of its own for the plan that `execution` runs, under the options of `statement`. This is
    /// for where PostgreSQL shows no hook the output that it writes itself.
    ///
    /// # Safety
    /// PostgreSQL has accepted the options, and the executor has started but not ended.
    pub unsafe fn apart(statement: ExplainStmt, execution: Execution) -> Self {
        // If an option is given twice, the last one counts.
        let find_option =
            |name: &[u8]| statement.options().filter(|option| option.name() == name).last();
        // SAFETY: the caller's promise.
        unsafe {
            let flag = |name, default| match find_option(name) {
                Some(option) => pg_sys::defGetBoolean(option.0),
                None => default,
            };
            let state = pg_sys::NewExplainState();
            (*state).costs = flag(b"costs", true);
            let format =
                find_option(b"format").map(|option| Vec::wrap(pg_sys::defGetString(option.0)));
            (*state).format = match format.as_deref() {
                Some(b"json") => ExplainFormat::EXPLAIN_FORMAT_JSON,
                Some(b"xml") => ExplainFormat::EXPLAIN_FORMAT_XML,
                Some(b"yaml") => ExplainFormat::EXPLAIN_FORMAT_YAML,
                _ => ExplainFormat::EXPLAIN_FORMAT_TEXT,
            };

            // Printing the plan names the relations, and leaves the indentation as a section needs it.
            pg_sys::ExplainBeginOutput(state);
            let is_labelled = true;
            pg_sys::ExplainOpenGroup(c"Query".as_ptr(), std::ptr::null(), is_labelled, state);
            pg_sys::ExplainPrintPlan(state, execution.0);

            (*state).analyze = flag(b"analyze", false);
            (*state).summary = flag(b"summary", (*state).analyze);
            Self(state)
        }
    }

    /// Calls `write`, and returns the bytes that it has added to this output.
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

    pub fn is_text(self) -> bool {
        self.format() == ExplainFormat::EXPLAIN_FORMAT_TEXT
    }

    /// Puts what `contents` writes into a group. Text output has no groups, and shows only the contents.
    pub fn group(self, name: &CStr, group: Group, contents: impl FnOnce()) {
        let key = if group == Group::Item { std::ptr::null() } else { name.as_ptr() };
        let members_have_keys = group != Group::List;
        // SAFETY: the strings are live or null, and the group is closed as it was opened.
        unsafe {
            pg_sys::ExplainOpenGroup(name.as_ptr(), key, members_have_keys, self.0);
            contents();
            pg_sys::ExplainCloseGroup(name.as_ptr(), key, members_have_keys, self.0);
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
