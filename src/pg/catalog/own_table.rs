//! A table of the extension's own, which the planner reads like a catalog.

use crate::pg::utils::guc::with_settings;
use crate::pg::nodes::plan::Statement;
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use pgrx::{FromDatum, IntoDatum};
use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

const SHARE_LOCK: c_int = pg_sys::AccessShareLock as c_int;

thread_local! {
    static CHANGES: Cell<u64> = const { Cell::new(0) };
    static WATCHED: Cell<Oid> = const { Cell::new(InvalidOid) };
}

/// Rises whenever what was read of the table may be out of date, or it may have come into being.
pub fn changes() -> u64 {
    CHANGES.get()
}

/// Called once, when the library is loaded.
pub fn watch() {
    unsafe extern "C-unwind" fn on_table(_: Datum, table: Oid) {
        if table == InvalidOid || table == WATCHED.get() {
            CHANGES.set(CHANGES.get() + 1);
        }
    }
    unsafe extern "C-unwind" fn on_schema(_: Datum, _: c_int, _: u32) {
        CHANGES.set(CHANGES.get() + 1);
    }
    let schemas = pg_sys::SysCacheIdentifier::NAMESPACEOID as c_int;
    // SAFETY: the callbacks only count, so they may run at any time.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(on_table), 0.into());
        pg_sys::CacheRegisterSyscacheCallback(schemas, Some(on_schema), 0.into());
    }
}

/// The table's first columns are `key uuid`, `id bigint`, `format integer` and `plan text`.
#[derive(Clone, Copy)]
pub struct OwnTable {
    table: Oid,
    index: Oid,
}

pub struct Row {
    pub id: i64,
    pub format: i32,
    pub plan: Vec<u8>,
}

/// Another session has locked the table, and planning does not wait.
pub struct Busy;

impl OwnTable {
    /// `None` if the extension is absent or too old. Anyone could create a table of this name then.
    pub fn find(name: &CStr, key_index: &CStr) -> Option<Self> {
        // SAFETY: these look up the catalogs, and return no OID for what is missing.
        unsafe {
            let schema = pg_sys::get_namespace_oid(c"qjoin".as_ptr(), true);
            let [table, index] =
                [name, key_index].map(|name| pg_sys::get_relname_relid(name.as_ptr(), schema));
            if table == InvalidOid || index == InvalidOid {
                return None;
            }
            WATCHED.set(table);
            let owner = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table);
            let types = [pg_sys::UUIDOID, pg_sys::INT8OID, pg_sys::INT4OID, pg_sys::TEXTOID];
            let is_own = owner != InvalidOid
                && owner == pg_sys::get_extension_oid(c"qjoin".as_ptr(), true)
                && pg_sys::IndexGetRelation(index, true) == table
                && (1..)
                    .zip(types)
                    .all(|(column, expected)| pg_sys::get_atttype(table, column) == expected);
            is_own.then_some(Self { table, index })
        }
    }

    /// The row with this key, or any row if there is no key.
    ///
    /// It sees all that is committed, and this transaction's own changes, and under no isolation
    /// level does it take a predicate lock.
    pub fn read(self, key: Option<u128>) -> Result<Option<Row>, Busy> {
        // SAFETY: both relations are locked while they are open, and `find` has checked the types.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(self.table, SHARE_LOCK) {
                return Err(Busy);
            }
            let table = pg_sys::RelationIdGetRelation(self.table);
            let mut found = Err(Busy);
            if !table.is_null() {
                if pg_sys::ConditionalLockRelationOid(self.index, SHARE_LOCK) {
                    found = Ok(self.first_row(table, key));
                    pg_sys::UnlockRelationOid(self.index, SHARE_LOCK);
                }
                pg_sys::RelationClose(table);
            }
            pg_sys::UnlockRelationOid(self.table, SHARE_LOCK);
            found
        }
    }

    unsafe fn first_row(self, table: pg_sys::Relation, key: Option<u128>) -> Option<Row> {
        let bytes = key.unwrap_or_default().to_be_bytes();
        let mut condition = pg_sys::ScanKeyData::default();
        // SAFETY: the caller's promise. A uuid is passed as a pointer to its bytes.
        unsafe {
            let (equal, function) =
                (pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_UUID_EQ.into());
            pg_sys::ScanKeyInit(&mut condition, 1, equal, function, bytes.as_ptr().into());
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let scan = pg_sys::systable_beginscan(
                table,
                self.index,
                true,
                snapshot,
                key.is_some().into(),
                &mut condition,
            );
            let tuple = pg_sys::systable_getnext(scan);
            let column = |number: c_int| {
                let mut is_null = false;
                let value = pg_sys::heap_getattr(tuple, number, (*table).rd_att, &mut is_null);
                (!is_null).then_some(value)
            };
            let row = || {
                Some(Row {
                    id: i64::from_datum(column(2)?, false)?,
                    format: i32::from_datum(column(3)?, false)?,
                    plan: Vec::<u8>::from_datum(column(4)?, false)?,
                })
            };
            let row = if tuple.is_null() { None } else { row() };
            pg_sys::systable_endscan(scan);
            row
        }
    }

    /// Makes the plan cache drop a plan when the table changes.
    pub fn add_dependent(self, plan: Statement) {
        // SAFETY: the plan is live, and was made in the current memory context.
        unsafe { (*plan.0).relationOids = pg_sys::lappend_oid((*plan.0).relationOids, self.table) }
    }

    /// Tells every session, at commit, that the table has changed. A standby hears of it too.
    pub fn announce_change(self) {
        // SAFETY: the table exists.
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(self.table) }
    }

    /// Runs a statement as the table's owner. Its parameters are text, and it returns the bigint in
    /// its first row, if it has one.
    pub fn write(self, sql: &CStr, parameters: &[Option<Vec<u8>>]) -> Option<i64> {
        let mut types = vec![pg_sys::TEXTOID; parameters.len()];
        let mut values: Vec<_> =
            parameters.iter().map(|text| text.clone().into_datum().unwrap_or(0.into())).collect();
        let nulls: Vec<_> =
            parameters.iter().map(|text| if text.is_some() { b' ' } else { b'n' }).collect();
        // SAFETY: the arrays have one length. On an error, the abort restores the role and ends SPI.
        with_settings(&[(c"search_path", c"pg_catalog, pg_temp")], || unsafe {
            let table = pg_sys::table_open(self.table, pg_sys::RowExclusiveLock as c_int);
            let owner = (*(*table).rd_rel).relowner;
            pg_sys::table_close(table, pg_sys::NoLock as c_int);
            let (mut caller, mut context) = (InvalidOid, 0);
            pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
            pg_sys::SetUserIdAndSecContext(
                owner,
                context | pg_sys::SECURITY_LOCAL_USERID_CHANGE as c_int,
            );

            pg_sys::SPI_connect();
            let count = parameters.len() as c_int;
            pg_sys::SPI_execute_with_args(
                sql.as_ptr(),
                count,
                types.as_mut_ptr(),
                values.as_mut_ptr(),
                nulls.as_ptr().cast(),
                false,
                0,
            );
            let rows = if pg_sys::SPI_processed > 0 { pg_sys::SPI_tuptable } else { null_mut() };
            let id = rows.as_ref().map(|rows| {
                pg_sys::SPI_getbinval(*rows.vals, rows.tupdesc, 1, &mut false).value() as i64
            });
            pg_sys::SPI_finish();

            pg_sys::SetUserIdAndSecContext(caller, context);
            id
        })
    }
}
