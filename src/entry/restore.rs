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

/// The access method's handler. All but the inserts is the heap's.
pub(super) fn handler() -> qjoin_core::Result<Returned> {
    static ROUTINE: LazyLock<pg_sys::TableAmRoutine> = LazyLock::new(|| {
        // SAFETY: the heap's routine is static.
        let heap = unsafe { *pg_sys::GetHeapamTableAmRoutine() };
        pg_sys::TableAmRoutine {
            tuple_insert: Some(insert),
            multi_insert: Some(insert_several),
            relation_needs_toast_table: Some(needs_toast_table),
            ..heap
        }
    });
    Ok(Returned::AccessMethod(&ROUTINE))
}

/// Adds one row of the dump to the store, if the current role may change pins.
unsafe extern "C-unwind" fn insert(
    _: Relation,
    slot: *mut TupleTableSlot,
    _: CommandId,
    _: c_int,
    _: *mut BulkInsertStateData,
) {
    // SAFETY: PostgreSQL passes a slot that holds a row.
    unsafe {
        guarded(|| {
            let store = Store::open();
            store.restore(PinRecord::from_slot(slot));
        })
    }
}

/// The same for a batch of rows from COPY.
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

/// No value is ever stored here.
unsafe extern "C-unwind" fn needs_toast_table(_: Relation) -> bool {
    false
}
