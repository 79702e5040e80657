//! Makes the plan cache drop the plans of one statement, so that PostgreSQL plans it anew.
//!
//! A cached plan lists the hashes of the types that it rests on, and is dropped when a change with such a
//! hash is announced. So a plan gets one more hash, of qjoin's choosing. If a real type has that hash too,
//! it is only looked up again.

use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::make_node;
use crate::pg::utils::host::current_database;
use pgrx::pg_sys::SysCacheIdentifier::TYPEOID;
use pgrx::pg_sys::{self, NodeTag, SharedInvalCatcacheMsg, SharedInvalidationMessage};
use std::ffi::CStr;

/// What the cached plans of one statement are known by.
#[derive(Clone, Copy)]
pub struct Expiry(u32);

impl Statement {
    /// Whether an expiry can reach this plan. Before version 18, an SQL function keeps its plans elsewhere.
    pub fn is_in_plan_cache(self) -> bool {
        // SAFETY: the plan is a chunk of a live context, whose name is a static string.
        let name =
            unsafe { CStr::from_ptr((*pg_sys::GetMemoryChunkContext(self.as_ptr().cast())).name) };
        name == c"CachedPlan"
    }
}

impl Expiry {
    pub fn new(hash: u32) -> Self {
        // A hash of 0 stands for all types.
        Self(hash.max(1))
    }

    pub fn add_to(self, plan: Statement) {
        // SAFETY: the plan is live, and the field is a list of such nodes.
        plan.changing(|| unsafe {
            let item = make_node::<pg_sys::PlanInvalItem>(NodeTag::T_PlanInvalItem);
            (*item).cacheId = TYPEOID as i32;
            (*item).hashValue = self.0;
            (*plan.as_ptr()).invalItems = pg_sys::lappend((*plan.as_ptr()).invalItems, item.cast());
        })
    }

    /// A plan that is running is only marked, and lasts until its end.
    pub fn expire_in_this_session(self) {
        // SAFETY: the callbacks may run at any time, and read no catalog.
        unsafe { pg_sys::CallSyscacheCallbacks(TYPEOID as i32, self.0) }
    }

    /// It takes effect at once, even if the transaction then fails.
    pub fn expire_in_all_sessions(self) {
        let change = SharedInvalCatcacheMsg {
            id: TYPEOID as i8,
            dbId: current_database(),
            hashValue: self.0,
        };
        // SAFETY: the message is live, and is copied into the queue.
        unsafe { pg_sys::SendSharedInvalidMessages(&SharedInvalidationMessage { cc: change }, 1) };
        self.expire_in_this_session();
    }
}
