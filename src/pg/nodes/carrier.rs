//! What qjoin keeps inside a finished plan, so that it survives the plan cache's copying.
//!
//! It lives in one extra range table entry of kind `RTE_RESULT`, in two lists that nothing reads for
//! that kind, and that parallel workers are not sent. A plan with a join has several entries already, so
//! EXPLAIN prints the same names with it.

use crate::pg::nodes::parse::{Const, Query, RangeEntry};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap, make_list, make_node};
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

/// The trees from which a statement can be planned again. The planner has had neither.
#[derive(Clone, Copy)]
pub struct Queries {
    pub whole: Query,
    /// The SELECT that finds its rows. It is the same tree if the statement only reads.
    pub finding: Query,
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
        if let Some(carrier) = self.carrier() {
            return carrier.as_ptr();
        }
        // SAFETY: the entry is new, and the plan is live.
        self.changing(|| unsafe {
            let entry = make_node::<RangeTblEntry>(NodeTag::T_RangeTblEntry);
            (*entry).rtekind = RTEKind::RTE_RESULT;
            (*entry).eref = pg_sys::makeAlias(NAME.as_ptr(), std::ptr::null_mut());
            (*self.0).rtable = pg_sys::lappend((*self.0).rtable, entry.cast());
            entry
        })
    }

    /// Keeps a value in the plan, as a constant whose type modifier is the value's tag. It hides any earlier
    /// value of its type.
    pub fn attach<T: Attachment>(self, value: &T) {
        let Ok(bytes) = postcard::to_allocvec(value) else { return };
        let entry = self.carrier_or_new();
        // SAFETY: the datum is a bytea, and the field is a list of such constants.
        self.changing(|| unsafe {
            let Some(bytes) = bytes.into_datum() else { return };
            let constant = pg_sys::makeConst(
                pg_sys::BYTEAOID,
                T::TAG.into(),
                pg_sys::InvalidOid,
                -1,
                bytes,
                false,
                false,
            );
            (*entry).values_lists = pg_sys::lcons(constant.cast(), (*entry).values_lists);
        })
    }

    pub fn attached<T: Attachment>(self) -> Option<T> {
        let entry = self.carrier()?.as_ptr();
        // SAFETY: the field is a list of bytea constants.
        let bytes = unsafe {
            let mut constants = List::<Const>::wrap((*entry).values_lists);
            let constant = constants.find(|constant| constant.modifier() == i32::from(T::TAG))?;
            <&[u8]>::from_datum(constant.value()?, false)?
        };
        postcard::from_bytes(bytes).ok()
    }

    /// Keeps the trees in the plan. They are copied unless they are in the plan's memory already.
    pub fn attach_queries(self, Queries { whole, finding }: Queries) {
        let entry = self.carrier_or_new();
        let distinct = [whole].into_iter().chain((finding != whole).then_some(finding));
        // SAFETY: the entry and the trees are live, and the trees that it gets last as long as the plan.
        self.changing(|| unsafe {
            let in_plans_memory = |query: Query| {
                let is_there =
                    pg_sys::GetMemoryChunkContext(query.0.cast()) == pg_sys::CurrentMemoryContext;
                if is_there { query.0 } else { query.copy().0 }
            };
            (*entry).functions = make_list(distinct.map(in_plans_memory));
        })
    }

    pub fn queries(self) -> Option<Queries> {
        // SAFETY: the field is a list of queries.
        let mut kept = unsafe { List::<Query>::wrap((*self.carrier()?.0).functions) };
        let whole = kept.next()?;
        Some(Queries { whole, finding: kept.next().unwrap_or(whole) })
    }
}
