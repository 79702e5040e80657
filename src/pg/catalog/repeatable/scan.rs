//! Reads rows of the catalogs that have no cache for the question at hand.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::text::c_string;
use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};
use std::ffi::CStr;
use std::ptr::null_mut;

/// An index of a catalog, whose first column is an OID.
#[derive(Clone, Copy)]
pub struct CatalogIndex {
    pub catalog: u32,
    pub index: u32,
    pub column: &'static CStr,
}

pub enum Key {
    Is(Oid),
    IsNotBuiltIn,
}

/// A row during a scan.
pub struct Row {
    catalog: Oid,
    tuple: HeapTuple,
    descriptor: TupleDesc,
}

impl Row {
    /// `None` for NULL. It goes by name, since the numbers differ between versions.
    pub fn column(&self, name: &CStr) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the row is live while the scan lends it, and has this descriptor.
        let value = unsafe {
            let number = pg_sys::get_attnum(self.catalog, name.as_ptr());
            pg_sys::heap_getattr(self.tuple, number.into(), self.descriptor, &mut is_null)
        };
        if is_null { None } else { Some(value) }
    }

    /// The value of a column of type `oid` or `regproc`.
    pub fn oid(&self, name: &CStr) -> Oid {
        Oid::from(self.column(name).map_or(0, |datum| datum.value() as u32))
    }

    /// The value of a column of type `pg_node_tree`.
    pub fn tree(&self, name: &CStr) -> Option<Expr> {
        // SAFETY: the callers name columns of that type.
        unsafe { tree_in(self.column(name)?) }
    }
}

/// # Safety
/// The value is of type `pg_node_tree`.
pub unsafe fn tree_in(value: Datum) -> Option<Expr> {
    // SAFETY: by the caller's promise, the value is laid out like bytea and holds a tree.
    unsafe {
        let text = c_string(&Vec::<u8>::from_datum(value, false)?);
        Wrap::wrap(pg_sys::stringToNode(text.as_ptr()))
    }
}

impl CatalogIndex {
    /// What `read` makes of each row that has this key.
    pub fn rows<T>(self, key: Key, read: impl Fn(&Row) -> T) -> Vec<T> {
        let (strategy, operator, value) = match key {
            Key::Is(oid) => (pg_sys::BTEqualStrategyNumber, pg_sys::F_OIDEQ, oid),
            Key::IsNotBuiltIn => {
                let first = Oid::from(pg_sys::FirstNormalObjectId);
                (pg_sys::BTGreaterEqualStrategyNumber, pg_sys::F_OIDGE, first)
            }
        };
        let catalog = Oid::from(self.catalog);
        let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
        let mut found = Vec::new();
        // SAFETY: these are the steps of any scan of a catalog. After an error, the abort ends it.
        unsafe {
            let column = pg_sys::get_attnum(catalog, self.column.as_ptr());
            let mut key = pg_sys::ScanKeyData::default();
            pg_sys::ScanKeyInit(&mut key, column, strategy as u16, operator.into(), value.into());
            let table = pg_sys::table_open(catalog, lock);
            let scan =
                pg_sys::systable_beginscan(table, self.index.into(), true, null_mut(), 1, &mut key);
            loop {
                let tuple = pg_sys::systable_getnext(scan);
                if tuple.is_null() {
                    break;
                }
                found.push(read(&Row { catalog, tuple, descriptor: (*table).rd_att }));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(table, lock);
        }
        found
    }
}
