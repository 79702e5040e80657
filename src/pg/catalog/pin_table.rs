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
use crate::pg::utils::value::{Argument, row};
use crate::pg::version;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, HeapTuple, InvalidOid, Oid, Relation, TupleDesc, TupleTableSlot};
use pgrx::{FromDatum, PgSqlErrorCode};
use std::ffi::c_int;
use std::ptr::null_mut;

const READ_LOCK: c_int = pg_sys::AccessShareLock as c_int;
/// Writers take turns, and readers go on.
const WRITE_LOCK: c_int = pg_sys::ShareRowExclusiveLock as c_int;

// The positions of the columns, from 0.
const KEY: usize = 0;
const ID: usize = 1;
const FORMAT: usize = 2;
const PLAN: usize = 3;
const QUERY: usize = 4;
const SEARCH_PATH: usize = 5;
const PINNED_AT: usize = 6;
const PINNED_BY: usize = 7;
const PLANNING_MS: usize = 8;
const RUN_MS: usize = 9;
const UNPINNED_MS: usize = 10;

/// The types of those columns. No row is read or written unless the relation has exactly these.
const COLUMN_TYPES: [Oid; 11] = [
    pg_sys::UUIDOID,
    pg_sys::INT8OID,
    pg_sys::INT4OID,
    pg_sys::TEXTOID,
    pg_sys::TEXTOID,
    pg_sys::TEXTOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::TEXTOID,
    pg_sys::FLOAT8OID,
    pg_sys::FLOAT8OID,
    pg_sys::FLOAT8OID,
];

/// The current database's `qjoin.pin_store`.
#[derive(Clone, Copy)]
pub struct PinTable {
    oid: Oid,
}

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

/// A row, and where it is stored.
struct StoredRow {
    row: Row,
    tid: pg_sys::ItemPointerData,
}

impl Row {
    /// `None` if one of its columns is NULL.
    ///
    /// # Safety
    /// `column` gives the value at a position in a row that has [`COLUMN_TYPES`], or `None` for NULL.
    unsafe fn read(column: impl Fn(usize) -> Option<Datum>) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            Some(Self {
                key: u128::read(column(KEY)?)?,
                id: i64::from_datum(column(ID)?, false)?,
                format: i32::from_datum(column(FORMAT)?, false)?,
                plan: Vec::from_datum(column(PLAN)?, false)?,
            })
        }
    }
}

impl PinRecord {
    /// Reads a row that is being restored from a dump. It raises an error if the row is no whole pin.
    ///
    /// # Safety
    /// The slot is live, and holds a row.
    pub unsafe fn from_slot(slot: *mut TupleTableSlot) -> Self {
        // SAFETY: the caller's promise.
        let Some(record) = (unsafe { Self::read(slot) }) else {
            let message =
                b"a pin needs all the columns of qjoin.pin_store, and only its times may be NULL";
            raise(PgSqlErrorCode::ERRCODE_NOT_NULL_VIOLATION, message, None)
        };
        record
    }

    /// `None` if the row has other columns, or a NULL that is none of the times.
    ///
    /// # Safety
    /// The slot is live, and holds a row.
    unsafe fn read(slot: *mut TupleTableSlot) -> Option<Self> {
        // SAFETY: the caller's promise, and the check of the columns' types.
        unsafe {
            let descriptor = (*slot).tts_tupleDescriptor;
            if !has_pin_columns(descriptor) {
                return None;
            }
            pg_sys::slot_getsomeattrs_int(slot, (*descriptor).natts);

            let column = |position: usize| {
                let is_null = *(*slot).tts_isnull.add(position);
                if is_null { None } else { Some(*(*slot).tts_values.add(position)) }
            };
            let text = |position| Vec::from_datum(column(position)?, false);
            let time = |position| f64::from_datum(column(position)?, false);
            Some(Self {
                row: Row::read(column)?,
                query: text(QUERY)?,
                search_path: text(SEARCH_PATH)?,
                pinned_at: i64::from_datum(column(PINNED_AT)?, false)?,
                pinned_by: text(PINNED_BY)?,
                times: [time(PLANNING_MS), time(RUN_MS), time(UNPINNED_MS)],
            })
        }
    }
}

impl PinTable {
    /// `None` if the extension is absent or too old. Anyone could create a table of this name then, so it
    /// counts only if it belongs to the extension.
    pub fn find() -> Option<Self> {
        let may_be_missing = true;
        // SAFETY: the names are static. These look up the catalogs, and give no OID for what is missing.
        unsafe {
            let schema = pg_sys::get_namespace_oid(c"qjoin".as_ptr(), may_be_missing);
            let oid = pg_sys::get_relname_relid(c"pin_store".as_ptr(), schema);
            if oid == InvalidOid {
                return None;
            }
            let extension = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, oid);
            let is_ours = extension != InvalidOid
                && extension == pg_sys::get_extension_oid(c"qjoin".as_ptr(), may_be_missing);
            if is_ours && catalog_has_pin_columns(oid) { Some(Self { oid }) } else { None }
        }
    }

    pub fn oid(self) -> Oid {
        self.oid
    }

    /// All the pins. `None` if another session has locked, dropped or altered the table: planning does
    /// not wait.
    pub fn rows(self) -> Option<Vec<Row>> {
        // SAFETY: the relation is locked while it is open, and scanned only if it has the right columns.
        let stored = unsafe {
            // Opening would wait for the lock, so that is first taken without waiting.
            if !pg_sys::ConditionalLockRelationOid(self.oid, READ_LOCK) {
                return None;
            }
            let table = pg_sys::try_relation_open(self.oid, READ_LOCK);
            pg_sys::UnlockRelationOid(self.oid, READ_LOCK);
            if table.is_null() {
                return None;
            }
            let stored = if has_pin_columns((*table).rd_att) { Some(scan(table)) } else { None };
            pg_sys::relation_close(table, READ_LOCK);
            stored?
        };
        Some(stored.into_iter().map(|stored| stored.row).collect())
    }

    /// Makes the plan cache drop a plan when the table changes.
    pub fn add_dependent(self, plan: Statement) {
        plan.changing(|| {
            let plan = plan.as_ptr();
            // SAFETY: the plan is live, and the field is a list of OIDs.
            unsafe { (*plan).relationOids = pg_sys::lappend_oid((*plan).relationOids, self.oid) };
        })
    }

    /// Tells every session, at commit, that the table has changed. A standby hears of it too.
    pub fn announce_change(self) {
        // SAFETY: the table exists.
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(self.oid) }
    }

    /// Opens the table for a change, and makes that visible to the rest of the transaction. Other writers
    /// are blocked until the transaction ends.
    fn change<T>(self, change: impl FnOnce(Relation) -> T) -> T {
        // SAFETY: the relation is open and locked for the call.
        unsafe {
            let table = pg_sys::relation_open(self.oid, WRITE_LOCK);
            assert!(has_pin_columns((*table).rd_att), "qjoin.pin_store has been altered");
            let result = change(table);
            pg_sys::relation_close(table, pg_sys::NoLock as c_int);
            self.announce_change();
            pg_sys::CommandCounterIncrement();
            result
        }
    }

    /// Deletes the rows that `is_meant` accepts. Returns their ids, and the ids of those that stay.
    pub fn delete(self, is_meant: impl Fn(&Row) -> bool) -> [Vec<i64>; 2] {
        self.change(|table| {
            // SAFETY: `change` has opened the relation, and checked its columns.
            let stored = unsafe { scan(table) };
            let mut deleted_ids = Vec::new();
            let mut kept_ids = Vec::new();
            for StoredRow { row, mut tid } in stored {
                if is_meant(&row) {
                    // SAFETY: the relation is open, and under its lock nobody else changes a row.
                    unsafe { pg_sys::CatalogTupleDelete(table, &raw mut tid) };
                    deleted_ids.push(row.id);
                } else {
                    kept_ids.push(row.id);
                }
            }
            [deleted_ids, kept_ids]
        })
    }

    /// Adds a pin. The caller has deleted any other with its key.
    pub fn insert(self, record: PinRecord) {
        let [planning_ms, run_ms, unpinned_ms] = record.times;
        let values = row![
            record.row.key,
            record.row.id,
            i64::from(record.row.format),
            record.row.plan,
            record.query,
            record.search_path,
            record.pinned_at,
            record.pinned_by,
            planning_ms,
            run_ms,
            unpinned_ms,
        ];
        self.change(|table| {
            // SAFETY: the relation is open, and has exactly these columns.
            unsafe {
                check_indexes(table);
                let tuple = form_tuple(&values, (*table).rd_att);
                pg_sys::CatalogTupleInsert(table, tuple);
            }
        });
    }

    /// A number that no earlier call has returned. The current role needs no right on the sequence.
    pub fn next_id(self) -> i64 {
        unsafe extern "C-unwind" {
            fn nextval_internal(sequence: Oid, checks_privileges: bool) -> i64;
        }
        // SAFETY: the name is static, and a missing sequence raises an error.
        unsafe {
            let schema = pg_sys::get_rel_namespace(self.oid);
            let sequence = pg_sys::get_relname_relid(c"pin_store_id_seq".as_ptr(), schema);
            pg_guard_ffi_boundary(|| nextval_internal(sequence, false))
        }
    }
}

/// Whether a descriptor has exactly [`COLUMN_TYPES`].
///
/// # Safety
/// The descriptor is live.
unsafe fn has_pin_columns(descriptor: TupleDesc) -> bool {
    // SAFETY: the caller's promise, and each position is within the descriptor.
    unsafe {
        let positions = 0..(*descriptor).natts as usize;
        let types = positions.map(|position| version::attribute(descriptor, position).atttypid);
        types.eq(COLUMN_TYPES)
    }
}

/// The same for a table that is not open, according to `pg_attribute`.
fn catalog_has_pin_columns(table: Oid) -> bool {
    // SAFETY: it takes no pointer, and gives no OID for a column that is missing.
    let type_at = |position: usize| unsafe { pg_sys::get_atttype(table, position as i16 + 1) };
    for (position, expected) in COLUMN_TYPES.into_iter().enumerate() {
        if type_at(position) != expected {
            return false;
        }
    }
    type_at(COLUMN_TYPES.len()) == InvalidOid
}

/// Raises an error unless all of the table's indexes are plain. `CatalogTupleInsert` keeps only those up
/// to date, and would crash on any other.
///
/// # Safety
/// The relation is open.
unsafe fn check_indexes(table: Relation) {
    // SAFETY: the caller's promise. The result is a list of OIDs.
    let indexes = unsafe { List::<Oid>::wrap(pg_sys::RelationGetIndexList(table)) };
    for index in indexes {
        if !is_plain_index(index) {
            let message = b"qjoin.pin_store has an index on an expression, or with a condition";
            raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message, Some("Drop that index."));
        }
    }
}

/// Whether an index is of the kind that `CatalogIndexInsert` expects.
fn is_plain_index(oid: Oid) -> bool {
    // SAFETY: the index is open while it is read.
    unsafe {
        let index = pg_sys::index_open(oid, READ_LOCK);
        let is_plain = pg_sys::RelationGetIndexExpressions(index).is_null()
            && pg_sys::RelationGetIndexPredicate(index).is_null()
            && (*(*index).rd_index).indimmediate
            && !(*(*index).rd_index).indisexclusion;
        pg_sys::index_close(index, READ_LOCK);
        is_plain
    }
}

/// Reads the rows that are committed, with this transaction's own changes. `SnapshotSelf` is no MVCC
/// snapshot, so under no isolation level does this take a predicate lock.
///
/// # Safety
/// The relation is open, and has [`COLUMN_TYPES`].
unsafe fn scan(table: Relation) -> Vec<StoredRow> {
    let mut rows = Vec::new();
    let uses_index = false;
    // SAFETY: the caller's promise. A tuple is live until the next is fetched, and a `Row` is a copy.
    unsafe {
        let snapshot = &raw mut pg_sys::SnapshotSelfData;
        let scan =
            pg_sys::systable_beginscan(table, InvalidOid, uses_index, snapshot, 0, null_mut());
        loop {
            let tuple = pg_sys::systable_getnext(scan);
            if tuple.is_null() {
                break;
            }
            check_for_interrupts();
            if let Some(row) = Row::read(|position| column_of(tuple, (*table).rd_att, position)) {
                rows.push(StoredRow { row, tid: (*tuple).t_self });
            }
        }
        pg_sys::systable_endscan(scan);
    }
    rows
}

/// A tuple's value at a position from 0, or `None` for NULL.
///
/// # Safety
/// The tuple is live, and the descriptor is its own and has this position.
unsafe fn column_of(tuple: HeapTuple, descriptor: TupleDesc, position: usize) -> Option<Datum> {
    let mut is_null = false;
    // SAFETY: the caller's promise.
    let value =
        unsafe { pg_sys::heap_getattr(tuple, position as c_int + 1, descriptor, &mut is_null) };
    if is_null { None } else { Some(value) }
}
