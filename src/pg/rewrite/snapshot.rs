//! What a snapshot is sure to obey.
//!
//! Constraints hold for a table's current rows. A snapshot may also see rows that have since been deleted.

use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::scoped::overriding;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, HeapTuple, QuerySource, RTEKind};

/// Whether a catalog row was committed before any snapshot that this session has. PostgreSQL makes the
/// same test for an index with `indcheckxmin`. It says nothing for a cached plan, since a later transaction may
/// import an older snapshot.
///
/// # Safety
/// The row is live.
pub(super) unsafe fn predates_all_snapshots(row: HeapTuple) -> bool {
    // SAFETY: the caller's promise, and a plain read on the main thread.
    unsafe { was_written_before(row, pg_sys::TransactionXmin) }
}

/// # Safety
/// The row is live.
unsafe fn was_written_before(row: HeapTuple, horizon: pg_sys::TransactionId) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let writer = pg_sys::submodules::htup::HeapTupleHeaderGetXmin((*row).t_data);
        pg_sys::TransactionIdPrecedes(writer, horizon)
    }
}

/// How long a plan lasts, and so what is known about the snapshots that it runs with.
#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    /// It runs once, for a client's statement, which takes a snapshot of its own.
    ClientsMessage,
    /// It runs once, perhaps with the snapshot of the statement that has called its function.
    NestedRun,
    Cached,
}

/// Whether each run of a statement's plan takes its snapshot after it has been planned.
pub fn has_fresh_snapshot(statement: Query, lifetime: Lifetime) -> bool {
    // SAFETY: the level is a variable of the main thread.
    let is_read_committed = unsafe { pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as i32 };
    lifetime == Lifetime::ClientsMessage && is_read_committed && !is_from_rule(statement)
}

/// Whether each run of a statement's plan sees at most one row for each key.
///
/// If another session deletes a row and this one inserts its key again, a snapshot from before the deletion
/// sees both rows. That takes a snapshot which outlasts a write of its own session: that of a whole
/// transaction, or the one that the actions of a rule share, also with the functions that they call.
pub fn sees_each_key_once(statement: Query, lifetime: Lifetime) -> bool {
    // SAFETY: it takes no arguments.
    let has_written = unsafe { pg_sys::GetTopTransactionIdIfAny() } != pg_sys::InvalidTransactionId;
    let runs_before_any_write =
        lifetime != Lifetime::Cached && !has_written && !is_from_rule(statement);
    runs_before_any_write || has_fresh_snapshot(statement, lifetime)
}

fn is_from_rule(statement: Query) -> bool {
    // SAFETY: the query is live.
    unsafe { (*statement.0).querySource != QuerySource::QSRC_ORIGINAL }
}

/// Until the result is dropped, the planner rules out no table by its constraints or its partition bound. A
/// rewrite gives a scan conditions that it did not have, and either may be newer than the snapshot.
pub fn without_exclusion() -> impl Sized {
    let off = pg_sys::ConstraintExclusionType::CONSTRAINT_EXCLUSION_OFF as i32;
    // SAFETY: they are settings of the main thread.
    unsafe {
        let by_constraints = overriding(&raw mut pg_sys::constraint_exclusion, off);
        (by_constraints, overriding(&raw mut pg_sys::enable_partition_pruning, false))
    }
}

impl Statement {
    /// Whether one of its tables has a NOT NULL constraint that a run's snapshot may not obey.
    pub fn has_young_not_null(self, lifetime: Lifetime) -> bool {
        let mut tables = self.range_table().filter(|entry| entry.kind() == RTEKind::RTE_RELATION);
        // SAFETY: the plan's tables are locked, and each catalog row is held while it is read.
        tables.any(|entry| unsafe {
            let table = PgRelation::open(entry.table());
            let oldest_snapshot = match lifetime {
                // A later transaction may import any snapshot that is open now.
                Lifetime::Cached if table.is_table() => {
                    pg_sys::GetOldestNonRemovableTransactionId(table.as_ptr())
                }
                Lifetime::Cached => {
                    pg_sys::GetOldestNonRemovableTransactionId(std::ptr::null_mut())
                }
                _ => pg_sys::TransactionXmin,
            };
            (1..=(*table.rd_att).natts as i16).any(|number| {
                let cache = pg_sys::SysCacheIdentifier::ATTNUM as i32;
                let row = pg_sys::SearchSysCache2(cache, entry.table().into(), number.into());
                if row.is_null() {
                    return false;
                }
                let column = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(row);
                let is_young = (*column).attnotnull && !was_written_before(row, oldest_snapshot);
                pg_sys::ReleaseSysCache(row);
                is_young
            })
        })
    }
}
