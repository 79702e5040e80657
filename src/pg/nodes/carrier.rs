//! What qjoin keeps inside a finished plan, so that it survives the plan cache's copying.
//!
//! It lives in one extra range table entry of kind `RTE_RESULT`, in fields that nothing reads for that
//! kind, and that parallel workers are not sent. A plan with a join has several entries already, so
//! EXPLAIN prints the same names with it.

use crate::pg::nodes::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{Wrap, make_node};
use pgrx::pg_sys::{self, NodeTag, RTEKind, RangeTblEntry};
use std::ffi::{CStr, c_char};
use std::time::Duration;

const NAME: &CStr = c"*QJOIN*";

/// What it takes to plan a statement again.
#[derive(Clone, Copy)]
pub struct PlanSource {
    /// A copy from before planning.
    pub query: Query,
    pub cursor_options: i32,
    /// The planner had no values for any parameters.
    pub is_generic: bool,
    pub planning_time: Duration,
    /// A pin wants a plan for each run's values. Otherwise this is for a rescue.
    pub is_for_custom_pin: bool,
}

impl Statement {
    fn carrier<'a>(self) -> Option<&'a mut RangeTblEntry> {
        let mut results = self.range_table().filter(|entry| entry.kind() == RTEKind::RTE_RESULT);
        // SAFETY: the entries are live, and each has a name.
        results.find_map(|entry| unsafe {
            (CStr::from_ptr((*(*entry.0).eref).aliasname) == NAME).then(|| &mut *entry.0)
        })
    }

    /// The plan's own memory context must be the current one.
    fn carrier_or_new<'a>(self) -> &'a mut RangeTblEntry {
        // SAFETY: the entry is new, and the plan is live.
        self.carrier().unwrap_or_else(|| unsafe {
            let entry = make_node::<RangeTblEntry>(NodeTag::T_RangeTblEntry);
            (*entry).rtekind = RTEKind::RTE_RESULT;
            (*entry).eref = pg_sys::makeAlias(NAME.as_ptr(), std::ptr::null_mut());
            (*self.0).rtable = pg_sys::lappend((*self.0).rtable, entry.cast());
            &mut *entry
        })
    }

    pub fn attach_report(self, report: &str) {
        self.carrier_or_new().enrname = stored(report);
    }

    pub fn report(self) -> Option<Vec<u8>> {
        read(self.carrier()?.enrname)
    }

    /// Says that this plan has answered in place of another.
    pub fn attach_rescue(self, report: &str) {
        self.carrier_or_new().ctename = stored(report);
    }

    pub fn rescue(self) -> Option<Vec<u8>> {
        read(self.carrier()?.ctename)
    }

    pub fn attach_source(self, source: PlanSource) {
        let entry = self.carrier_or_new();
        entry.subquery = source.query.0;
        entry.ctelevelsup = source.cursor_options as u32;
        entry.self_reference = source.is_generic;
        entry.funcordinality = source.is_for_custom_pin;
        entry.enrtuples = source.planning_time.as_secs_f64();
    }

    pub fn source(self) -> Option<PlanSource> {
        let entry = self.carrier()?;
        Some(PlanSource {
            // SAFETY: the field is null or a query.
            query: unsafe { Option::wrap(entry.subquery) }?,
            cursor_options: entry.ctelevelsup as i32,
            is_generic: entry.self_reference,
            is_for_custom_pin: entry.funcordinality,
            planning_time: Duration::from_secs_f64(entry.enrtuples),
        })
    }

    /// Notes that the plan follows the pin whose counter has this tag.
    pub fn attach_pin_tag(self, tag: u64) {
        let entry = self.carrier_or_new();
        for half in [tag >> 32, tag] {
            // SAFETY: the field is a list of integers.
            entry.coltypmods = unsafe { pg_sys::lappend_int(entry.coltypmods, half as i32) };
        }
    }

    pub fn pin_tags(self) -> impl Iterator<Item = u64> {
        // SAFETY: the field is a list of integers.
        let halves = self.carrier().and_then(|entry| unsafe {
            let list = entry.coltypmods.as_ref()?;
            Some(std::slice::from_raw_parts(list.elements, list.length as usize))
        });
        // SAFETY: as above.
        let half = |cell: &pg_sys::ListCell| u64::from(unsafe { cell.int_value } as u32);
        halves
            .unwrap_or_default()
            .chunks_exact(2)
            .map(move |pair| half(&pair[0]) << 32 | half(&pair[1]))
    }
}

fn stored(text: &str) -> *mut c_char {
    // SAFETY: it reads the given length.
    unsafe { pg_sys::pnstrdup(text.as_ptr().cast(), text.len()) }
}

fn read(field: *mut c_char) -> Option<Vec<u8>> {
    // SAFETY: the carrier's fields are null or strings.
    (!field.is_null()).then(|| unsafe { CStr::from_ptr(field) }.to_bytes().to_vec())
}
