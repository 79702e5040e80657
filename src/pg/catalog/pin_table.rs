//! `qjoin.pin_store`, which qjoin reads and writes as PostgreSQL does a catalog.
//!
//! It is a materialized view, because that is the one kind of relation which reaches standbys and
//! survives pg_upgrade, but which no publication takes in and no SQL can change. The extension's script
//! of version 0.2.0 has a table with the same columns instead.

use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::utils::fmgr::form_tuple;
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::utils::unwind::raise;
use crate::pg::utils::value::{Argument, Value, row};
use crate::pg::version;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use pgrx::{FromDatum, PgSqlErrorCode};
use std::ffi::c_int;

const READ_LOCK: c_int = pg_sys::AccessShareLock as c_int;
/// Writers take turns, and readers go on.
const WRITE_LOCK: c_int = pg_sys::ShareRowExclusiveLock as c_int;
const COLUMN_TYPES: [Oid; 11] = {
    use pg_sys::{FLOAT8OID as FLOAT, INT4OID, INT8OID, TEXTOID as TEXT, TIMESTAMPTZOID, UUIDOID};
    [UUIDOID, INT8OID, INT4OID, TEXT, TEXT, TEXT, TIMESTAMPTZOID, TEXT, FLOAT, FLOAT, FLOAT]
};

#[derive(Clone, Copy)]
pub struct PinTable(Oid);

/// The columns that planning needs.
pub struct Row {
    pub key: u128,
    pub id: i64,
    pub format: i32,
    pub plan: Vec<u8>,
}

/// `planning_ms`, `run_ms` and `unpinned_ms`, as `qjoin.tune` measured them.
pub type Times = [Option<f64>; 3];

/// All the columns. Text is in the server's encoding.
pub struct PinRecord {
    pub row: Row,
    pub query: Vec<u8>,
    pub search_path: Vec<u8>,
    pub pinned_at: pg_sys::TimestampTz,
    pub pinned_by: Vec<u8>,
    pub times: Times,
}

/// # Safety
/// The descriptor is live.
unsafe fn has_own_columns(row: pg_sys::TupleDesc) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        (0..(*row).natts as usize).map(|at| version::attribute(row, at).atttypid).eq(COLUMN_TYPES)
    }
}

impl Row {
    /// # Safety
    /// `column` gives the values of a row with the table's column types, counted from 0.
    unsafe fn read(column: impl Fn(usize) -> Option<Datum>) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            Some(Self {
                key: u128::read(column(0)?)?,
                id: i64::from_datum(column(1)?, false)?,
                format: i32::from_datum(column(2)?, false)?,
                plan: Vec::from_datum(column(3)?, false)?,
            })
        }
    }
}

impl PinRecord {
    /// # Safety
    /// The slot is live, and holds a row.
    pub unsafe fn from_slot(slot: *mut pg_sys::TupleTableSlot) -> Self {
        // SAFETY: the caller's promise, and the check of the columns' types.
        let record = || unsafe {
            let row = (*slot).tts_tupleDescriptor;
            has_own_columns(row).then_some(())?;
            pg_sys::slot_getsomeattrs_int(slot, (*row).natts);
            let column = |at| (!*(*slot).tts_isnull.add(at)).then(|| *(*slot).tts_values.add(at));
            let text = |at| Vec::from_datum(column(at)?, false);
            Some(Self {
                row: Row::read(column)?,
                query: text(4)?,
                search_path: text(5)?,
                pinned_at: i64::from_datum(column(6)?, false)?,
                pinned_by: text(7)?,
                times: [8, 9, 10].map(|at| f64::from_datum(column(at)?, false)),
            })
        };
        record().unwrap_or_else(|| {
            let message =
                b"a pin needs all the columns of qjoin.pin_store, and only its times may be NULL";
            raise(PgSqlErrorCode::ERRCODE_NOT_NULL_VIOLATION, message, None)
        })
    }
}

impl PinTable {
    /// `None` if the extension is absent or too old. Anyone could create a table of this name then.
    pub fn find() -> Option<Self> {
        // SAFETY: these look up the catalogs, and return no OID for what is missing.
        unsafe {
            let schema = pg_sys::get_namespace_oid(c"qjoin".as_ptr(), true);
            let table = pg_sys::get_relname_relid(c"pin_store".as_ptr(), schema);
            if table == InvalidOid {
                return None;
            }
            let owner = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table);
            let types =
                (1..=COLUMN_TYPES.len() as i16 + 1).map(|at| pg_sys::get_atttype(table, at));
            let is_own = owner != InvalidOid
                && owner == pg_sys::get_extension_oid(c"qjoin".as_ptr(), true)
                && types.eq(COLUMN_TYPES.into_iter().chain([InvalidOid]));
            is_own.then_some(Self(table))
        }
    }

    pub fn oid(self) -> Oid {
        self.0
    }

    /// `None` if another session has locked or dropped the table: planning does not wait.
    pub fn rows(self) -> Option<Vec<Row>> {
        // SAFETY: the relation is locked while it is open.
        unsafe {
            pg_sys::ConditionalLockRelationOid(self.0, READ_LOCK).then_some(())?;
            let table = pg_sys::try_relation_open(self.0, READ_LOCK);
            pg_sys::UnlockRelationOid(self.0, READ_LOCK);
            let rows = has_own_columns(table.as_ref()?.rd_att).then(|| scan(table));
            pg_sys::relation_close(table, READ_LOCK);
            Some(rows?.into_iter().map(|(row, _)| row).collect())
        }
    }

    /// Makes the plan cache drop a plan when the table changes.
    pub fn add_dependent(self, plan: Statement) {
        // SAFETY: the plan is live, and the field is a list of OIDs.
        plan.changing(|| unsafe {
            (*plan.0).relationOids = pg_sys::lappend_oid((*plan.0).relationOids, self.0)
        })
    }

    /// Tells every session, at commit, that the table has changed. A standby hears of it too.
    pub fn announce_change(self) {
        // SAFETY: the table exists.
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(self.0) }
    }

    /// Opens the table for a change, which lasts and blocks other writers until the transaction ends.
    fn change<T>(self, change: impl FnOnce(pg_sys::Relation) -> T) -> T {
        // SAFETY: the relation is open and locked for the call.
        unsafe {
            let table = pg_sys::relation_open(self.0, WRITE_LOCK);
            assert!(has_own_columns((*table).rd_att), "qjoin.pin_store has been altered");
            let result = change(table);
            pg_sys::relation_close(table, pg_sys::NoLock as c_int);
            self.announce_change();
            pg_sys::CommandCounterIncrement();
            result
        }
    }

    /// Deletes the rows that `is_meant` accepts. Returns their ids, and the ids of those that stay.
    pub fn delete(self, is_meant: impl Fn(&Row) -> bool) -> [Vec<i64>; 2] {
        // SAFETY: the relation is open, and under its lock nobody else changes a row.
        self.change(|table| unsafe {
            let (mut meant, kept): (Vec<_>, _) =
                scan(table).into_iter().partition(|own| is_meant(&own.0));
            meant.iter_mut().for_each(|(_, place)| pg_sys::CatalogTupleDelete(table, place));
            [meant, kept].map(|rows| rows.iter().map(|(row, _)| row.id).collect())
        })
    }

    pub fn insert(self, record: PinRecord) {
        let PinRecord { row: Row { key, id, format, plan }, query, search_path, .. } = record;
        let mut row = row![key, id, i64::from(format), plan, query, search_path];
        row.extend(row![record.pinned_at, record.pinned_by]);
        row.extend(record.times.map(Value::from));
        // SAFETY: the relation is open, and has exactly these columns.
        self.change(|table| unsafe {
            check_indexes(table);
            pg_sys::CatalogTupleInsert(table, form_tuple(&row, (*table).rd_att));
        });
    }

    /// A number that no earlier call has returned, whoever may use the sequence.
    pub fn next_id(self) -> i64 {
        unsafe extern "C-unwind" {
            fn nextval_internal(sequence: Oid, checks_privileges: bool) -> i64;
        }
        // SAFETY: a missing sequence raises an error.
        unsafe {
            let schema = pg_sys::get_rel_namespace(self.0);
            let sequence = pg_sys::get_relname_relid(c"pin_store_id_seq".as_ptr(), schema);
            pg_guard_ffi_boundary(|| nextval_internal(sequence, false))
        }
    }
}

/// A catalog's kind of write keeps only plain indexes up to date, and would crash on any other.
///
/// # Safety
/// The relation is open.
unsafe fn check_indexes(table: pg_sys::Relation) {
    // SAFETY: the caller's promise. Each index is open while it is read.
    let is_plain = |index: Oid| unsafe {
        let index = pg_sys::index_open(index, READ_LOCK);
        let is_plain = pg_sys::RelationGetIndexExpressions(index).is_null()
            && pg_sys::RelationGetIndexPredicate(index).is_null()
            && (*(*index).rd_index).indimmediate
            && !(*(*index).rd_index).indisexclusion;
        pg_sys::index_close(index, READ_LOCK);
        is_plain
    };
    // SAFETY: the result is a list of OIDs.
    if !unsafe { List::<Oid>::wrap(pg_sys::RelationGetIndexList(table)) }.all(is_plain) {
        let message = b"qjoin.pin_store has an index on an expression, or with a condition";
        raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message, Some("Drop that index."));
    }
}

/// All that is committed, and this transaction's own changes. Under no isolation level does it
/// take a predicate lock.
///
/// # Safety
/// The relation is open, and has the table's columns.
unsafe fn scan(table: pg_sys::Relation) -> Vec<(Row, pg_sys::ItemPointerData)> {
    let mut rows = Vec::new();
    // SAFETY: the caller's promise.
    unsafe {
        let snapshot = &raw mut pg_sys::SnapshotSelfData;
        let scan =
            pg_sys::systable_beginscan(table, InvalidOid, false, snapshot, 0, std::ptr::null_mut());
        while let Some(tuple) = std::ptr::NonNull::new(pg_sys::systable_getnext(scan)) {
            check_for_interrupts();
            let column = |at: usize| {
                let (mut is_null, row) = (false, (*table).rd_att);
                let value =
                    pg_sys::heap_getattr(tuple.as_ptr(), at as c_int + 1, row, &mut is_null);
                (!is_null).then_some(value)
            };
            rows.extend(Row::read(column).map(|row| (row, tuple.as_ref().t_self)));
        }
        pg_sys::systable_endscan(scan);
    }
    rows
}
