//! What a snapshot is sure to obey.
//!
//! Constraints hold for a table's current rows. A snapshot may also see rows that have since been deleted.

use crate::pg::nodes::parse::Query;
use pgrx::pg_sys::{self, HeapTuple, QuerySource};

/// Whether a catalog row was committed before any snapshot that this session has or will take. PostgreSQL
/// makes the same test for an index with `indcheckxmin`. Once true it stays so, also for a cached plan.
///
/// # Safety
/// The row is live.
pub(super) unsafe fn predates_all_snapshots(row: HeapTuple) -> bool {
    // SAFETY: the caller's promise, and a plain read on the main thread.
    unsafe {
        let writer = pg_sys::submodules::htup::HeapTupleHeaderGetXmin((*row).t_data);
        pg_sys::TransactionIdPrecedes(writer, pg_sys::TransactionXmin)
    }
}

/// Whether a statement that runs now sees at most one row for each key.
///
/// If another session deletes a row and this one inserts its key again, a snapshot from before the deletion
/// sees both rows. That takes a snapshot which outlasts a write of its own session: that of a whole
/// transaction, or the one that the actions of a rule share.
pub fn sees_each_key_once(statement: Query) -> bool {
    // SAFETY: the query is live, and the level is a variable of the main thread.
    unsafe {
        pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as i32
            && (*statement.0).querySource == QuerySource::QSRC_ORIGINAL
    }
}
