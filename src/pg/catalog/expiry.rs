//! Makes the plan cache drop the plans of one statement, so that PostgreSQL plans it anew.
//!
//! A cached plan lists the hashes of the types that it rests on, and is dropped when a change with such a
//! hash is announced. So a plan gets one more hash, of qjoin's choosing. If a real type has that hash too,
//! it is only looked up again.
//!
//! That drops a plan and keeps its query tree, which is not safe if the tree has a row value: see
//! `Query::has_row_values`. For such a statement the session's whole plan cache is reset instead, which has the
//! texts analysed again.

use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::make_node;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::{current_database, lock};
use pgrx::pg_sys::SysCacheIdentifier::TYPEOID;
use pgrx::pg_sys::{self, NodeTag, SharedInvalCatcacheMsg, SharedInvalidationMessage};
use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxHashSet;
use std::ffi::{CStr, c_int};
use std::sync::Mutex;

/// An announcement on which this session resets its plan cache.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Trigger {
    Expiry(u32),
    Relation(Oid),
}

/// A reset leaves no plan that waits for any of them, so it empties this.
static TRIGGERS: Mutex<Option<FxHashSet<Trigger>>> = Mutex::new(None);

/// Called once, when the library is loaded.
pub fn subscribe() {
    unsafe extern "C-unwind" fn on_relation(_: Datum, relation: Oid) {
        reset_if_awaited(Trigger::Relation(relation));
    }
    unsafe extern "C-unwind" fn on_type(_: Datum, _: c_int, hash: u32) {
        reset_if_awaited(Trigger::Expiry(hash));
    }
    // SAFETY: the callbacks do only what the plan cache's own do.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(on_relation), 0.into());
        pg_sys::CacheRegisterSyscacheCallback(TYPEOID as c_int, Some(on_type), 0.into());
    }
}

fn reset_if_awaited(trigger: Trigger) {
    let awaited = lock(&TRIGGERS).take_if(|triggers| triggers.contains(&trigger));
    if awaited.is_some() {
        // SAFETY: it only marks plans as invalid, and raises no error.
        unsafe { unguarded!(ResetPlanCache()) }
    }
}

/// Has this session's plan cache reset when a relation changes.
pub fn reset_on_change_of(relation: Oid) {
    lock(&TRIGGERS).get_or_insert_default().insert(Trigger::Relation(relation));
}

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

    /// In place of [`Expiry::add_to`], for a statement with a row value.
    pub fn add_to_whole_cache(self) {
        let Self(hash) = self;
        lock(&TRIGGERS).get_or_insert_default().insert(Trigger::Expiry(hash));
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
