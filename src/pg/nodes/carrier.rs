//! What qjoin keeps inside a finished plan, so that it survives the plan cache's copying.
//!
//! It lives in one extra range table entry of kind `RTE_RESULT`, in two fields that nothing reads for
//! that kind, and that parallel workers are not sent. A plan with a join has several entries already, so
//! EXPLAIN prints the same names with it.

use crate::pg::nodes::parse::{Const, Query, RangeEntry};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap, make_node};
use crate::pg::utils::scoped::in_memory;
use pgrx::pg_sys::{self, NodeTag, RTEKind, RangeTblEntry};
use pgrx::{FromDatum, IntoDatum};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::CStr;

const NAME: &CStr = c"*QJOIN*";

/// A value that a plan can carry, as a `bytea` constant.
pub trait Attachment: Serialize + DeserializeOwned {
    /// Each type has its own.
    const TAG: u8;
}

impl Statement {
    fn carrier(self) -> Option<RangeEntry> {
        let mut results = self.range_table().filter(|entry| entry.kind() == RTEKind::RTE_RESULT);
        results.find(|entry| entry.eref().name() == NAME.to_bytes())
    }

    /// Runs a change of the plan in the plan's own memory, which may outlast the current context.
    pub(in crate::pg) fn changing<T>(self, change: impl FnOnce() -> T) -> T {
        // SAFETY: the plan is a chunk of a live context, and `change` links only it to what it allocates.
        unsafe { in_memory(pg_sys::GetMemoryChunkContext(self.0.cast()), change) }
    }

    fn carrier_or_new(self) -> *mut RangeTblEntry {
        // SAFETY: the entry is new, and the plan is live.
        let add = || unsafe {
            let entry = make_node::<RangeTblEntry>(NodeTag::T_RangeTblEntry);
            (*entry).rtekind = RTEKind::RTE_RESULT;
            (*entry).eref = pg_sys::makeAlias(NAME.as_ptr(), std::ptr::null_mut());
            (*self.0).rtable = pg_sys::lappend((*self.0).rtable, entry.cast());
            entry
        };
        self.carrier().map_or_else(|| self.changing(add), RangeEntry::as_ptr)
    }

    /// It hides any earlier value of its type.
    pub fn attach<T: Attachment>(self, value: &T) {
        let (Ok(bytes), entry) = (postcard::to_allocvec(value), self.carrier_or_new()) else {
            return;
        };
        let (kind, tag, collation) = (pg_sys::BYTEAOID, T::TAG.into(), pg_sys::InvalidOid);
        // SAFETY: the datum is a bytea, and the field is a list of such constants.
        self.changing(|| unsafe {
            let Some(bytes) = bytes.into_datum() else { return };
            let constant = pg_sys::makeConst(kind, tag, collation, -1, bytes, false, false);
            (*entry).values_lists = pg_sys::lcons(constant.cast(), (*entry).values_lists);
        })
    }

    pub fn attached<T: Attachment>(self) -> Option<T> {
        let is_own = |own: &Const| own.modifier() == i32::from(T::TAG);
        // SAFETY: the field is a list of bytea constants.
        let own = unsafe { List::wrap((*self.carrier()?.0).values_lists) }.find(is_own)?;
        // SAFETY: as above.
        postcard::from_bytes(unsafe { <&[u8]>::from_datum(own.value()?, false) }?).ok()
    }

    /// Keeps a copy of the query from before planning.
    pub fn attach_query(self, query: Query) {
        // SAFETY: the entry is live, and the query lasts as long as the plan.
        self.changing(|| unsafe {
            let is_beside =
                pg_sys::GetMemoryChunkContext(query.0.cast()) == pg_sys::CurrentMemoryContext;
            (*self.carrier_or_new()).subquery = if is_beside { query } else { query.copy() }.0;
        })
    }

    pub fn query(self) -> Option<Query> {
        self.carrier()?.subquery()
    }
}
