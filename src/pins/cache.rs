//! Finds a statement's pins. Each session keeps all keys and plans until the table changes.

use crate::order_syntax;
use crate::order_syntax::WrittenOrder;
use crate::pg::catalog::changes::Moment;
use crate::pg::catalog::pin_table::{PinTable, Row};
use crate::pg::nodes::parse::Query;
use crate::pg::utils::host::lock;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pins::labels::{Labels, STOCK};
use crate::pins::{FORMAT, FORMAT_V1};
use crate::settings;
use rustc_hash::FxHashMap;
use std::ffi::CStr;
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub struct Pin {
    pub origin: Origin,
    /// An order for each search, or why the stored plan cannot be read.
    pub orders: Result<Vec<WrittenOrder>, String>,
    /// It leaves all searches to PostgreSQL, and has no orders.
    pub is_stock: bool,
    pub labels: Labels,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Stored {
        id: i64,
        key: u128,
    },
    /// A plan that `qjoin.tune` or `qjoin.pin` tries.
    Trial,
    /// The winner of an earlier rescue or trial.
    Remembered,
    /// Stock's plan, for a statement that has failed under another.
    AfterError,
}

impl Pin {
    pub fn parse(plan: &[u8], origin: Origin) -> Result<Self, &'static str> {
        let (labels, rest) = Labels::split(plan);
        let is_stock = rest.eq_ignore_ascii_case(STOCK);
        let orders = Ok(if is_stock { Vec::new() } else { order_syntax::parse(rest)? });
        Ok(Self { origin, orders, is_stock, labels })
    }

    fn new(row: &Row) -> Self {
        let origin = Origin::Stored { id: row.id, key: row.key };
        let pin = match row.format {
            FORMAT | FORMAT_V1 => {
                Self::parse(&row.plan, origin).map_err(|_| "its plan cannot be read".into())
            }
            other => {
                Err(format!("it has format {other}, which this version of qjoin does not know"))
            }
        };
        let (is_stock, labels) = Default::default();
        pin.unwrap_or_else(|problem| Self { origin, orders: Err(problem), is_stock, labels })
    }

    pub fn id(&self) -> Option<i64> {
        if let Origin::Stored { id, .. } = self.origin { Some(id) } else { None }
    }
}

struct Rows {
    by_key: FxHashMap<u128, Row>,
    has_format_v1: bool,
}

struct Cache {
    /// When the table was looked up.
    found_at: Moment,
    table: Option<PinTable>,
    rows: Option<Arc<Rows>>,
}

static CACHE: Mutex<Option<Cache>> = Mutex::new(None);

/// `None` in a database without the extension, or with its first version.
pub fn table() -> Option<PinTable> {
    let is_current = |own: &&Cache| own.found_at.holds_for_name(own.table.map(PinTable::oid));
    if let Some(cache) = lock(&CACHE).as_ref().filter(is_current) {
        return cache.table;
    }
    // A change during the lookup comes after this moment, so the next call looks again.
    let (found_at, table) = (Moment::now(), PinTable::find());
    lock(&CACHE).insert(Cache { found_at, table, rows: None }).table
}

fn rows(table: PinTable) -> Option<Arc<Rows>> {
    if let Some(rows) = &lock(&CACHE).as_ref()?.rows {
        return Some(rows.clone());
    }
    let rows = table.rows()?;
    let has_format_v1 = rows.iter().any(|row| row.format == FORMAT_V1);
    let by_key = rows.into_iter().map(|row| (row.key, row)).collect();
    Some(lock(&CACHE).as_mut()?.rows.insert(Arc::new(Rows { by_key, has_format_v1 })).clone())
}

pub fn plan_of(id: i64) -> Option<Vec<u8>> {
    rows(table()?)?.by_key.values().find(|row| row.id == id).map(|row| row.plan.clone())
}

/// The table in which to look for this statement's pins. `None` if no pin can apply to it.
pub fn table_for(query: Query) -> Option<PinTable> {
    if settings::USE_PINS.get() && query.may_join() { table() } else { None }
}

/// The statement's own pin, or else those of the views and functions that it reads. `table` is what
/// `table_for` has just returned. A statement has none if looking for them meets a bug.
pub fn find(table: PinTable, query: Query, text: Option<&CStr>) -> Vec<Pin> {
    catch_own_panic(|| find_by_keys(table, query, text)).unwrap_or_default()
}

fn find_by_keys(table: PinTable, query: Query, text: Option<&CStr>) -> Vec<Pin> {
    let Some(rows) = rows(table).filter(|rows| !rows.by_key.is_empty()) else { return Vec::new() };
    let pin = |key: u128| rows.by_key.get(&key).map(Pin::new);
    let fingerprint = query.fingerprint(text);
    let old_key = || rows.has_format_v1.then(|| catch_own_panic(|| query.fingerprint_v1()).ok())?;
    match pin(fingerprint.key).or_else(|| pin(old_key()?)) {
        Some(own) => vec![own],
        None => fingerprint.keys_of_what_it_reads().into_iter().filter_map(pin).collect(),
    }
}
