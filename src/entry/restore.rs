//! The access method of `qjoin.pin_dump`, the table through which a dump's pins come back.
//!
//! It is a heap that stays empty: each row goes to the store instead. A trigger cannot do that, since
//! `pg_restore --disable-triggers` switches it off.

use crate::pg::catalog::pin_table::PinRecord;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::unwind::guarded;
use crate::pins::store::Store;
use pgrx::pg_sys::{self, BulkInsertStateData, CommandId, Relation, TupleTableSlot};
use std::ffi::c_int;
use std::sync::LazyLock;

pub(super) fn handler() -> qjoin_core::Result<Returned> {
    static ROUTINE: LazyLock<pg_sys::TableAmRoutine> = LazyLock::new(|| pg_sys::TableAmRoutine {
        tuple_insert: Some(insert),
        multi_insert: Some(insert_several),
        relation_needs_toast_table: Some(needs_toast_table),
        // SAFETY: the heap's routine is static.
        ..unsafe { *pg_sys::GetHeapamTableAmRoutine() }
    });
    Ok(Returned::AccessMethod(&ROUTINE))
}

unsafe extern "C-unwind" fn insert(
    _: Relation,
    slot: *mut TupleTableSlot,
    _: CommandId,
    _: c_int,
    _: *mut BulkInsertStateData,
) {
    // SAFETY: PostgreSQL passes a slot that holds a row.
    unsafe { guarded(|| Store::open().restore(PinRecord::from_slot(slot))) }
}

unsafe extern "C-unwind" fn insert_several(
    table: Relation,
    slots: *mut *mut TupleTableSlot,
    count: c_int,
    command: CommandId,
    options: c_int,
    state: *mut BulkInsertStateData,
) {
    for at in 0..count as usize {
        // SAFETY: PostgreSQL passes `count` slots.
        unsafe { insert(table, *slots.add(at), command, options, state) }
    }
}

unsafe extern "C-unwind" fn needs_toast_table(_: Relation) -> bool {
    false
}
