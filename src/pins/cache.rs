//! Finds a statement's pins. Each session keeps all keys and plans until the table changes.

use crate::order_syntax;
use crate::order_syntax::WrittenOrder;
use crate::pg::catalog::changes::Moment;
use crate::pg::catalog::pin_table::{PinTable, Row};
use crate::pg::nodes::parse::Query;
use crate::pg::utils::host::lock;
use crate::pg::utils::unwind::catch_own_panic;
use crate::pins::labels::Labels;
use crate::pins::{FORMAT, FORMAT_V1};
use crate::settings;
use qjoin_core::record::STOCK;
use rustc_hash::FxHashMap;
use std::ffi::CStr;
use std::sync::{Arc, Mutex};

/// A plan that a planning is to follow. It need not come from the store: see `Origin`.
#[derive(Clone)]
pub struct Pin {
    pub origin: Origin,
    /// An order for each search, or why the stored plan cannot be read.
    pub orders: Result<Vec<WrittenOrder>, String>,
    /// It leaves all searches to PostgreSQL, and has no orders.
    pub is_stock: bool,
    pub labels: Labels,
}

/// Where a pin comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A row of the table of pins.
    Stored { id: i64, key: u128 },
    /// A plan that `qjoin.tune` or `qjoin.pin` tries.
    Trial,
    /// The winner of an earlier rescue or trial.
    Remembered,
    /// Stock's plan, for a statement that has failed under another.
    AfterError,
    /// Stock's plan, for a planning that `qjoin.stock_share` has left to PostgreSQL.
    StockShare,
    /// Stock's plan, for a statement whose cached plan qjoin could not safely drop.
    MayGoStale,
}

impl Pin {
    /// The plan `stock`.
    pub fn stock(origin: Origin) -> Self {
        Self { origin, orders: Ok(Vec::new()), is_stock: true, labels: Labels::default() }
    }

    /// Reads a plan's text, or says what is wrong with its syntax.
    pub fn parse(plan: &[u8], origin: Origin) -> Result<Self, &'static str> {
        let (labels, rest) = Labels::split(plan);
        let is_stock = rest.eq_ignore_ascii_case(STOCK);
        let orders = if is_stock { Vec::new() } else { order_syntax::parse(rest)? };
        Ok(Self { origin, orders: Ok(orders), is_stock, labels })
    }

    /// A row that cannot be read must not fail the statement. It gives a pin that fits no search, so that
    /// EXPLAIN can say why it was ignored.
    fn from_row(row: &Row) -> Self {
        let origin = Origin::Stored { id: row.id, key: row.key };
        let problem = match row.format {
            FORMAT | FORMAT_V1 => match Self::parse(&row.plan, origin) {
                Ok(pin) => return pin,
                Err(_) => "its plan cannot be read".to_owned(),
            },
            other => format!("it has format {other}, which this version of qjoin does not know"),
        };
        Self { origin, orders: Err(problem), is_stock: false, labels: Labels::default() }
    }

    /// `None` unless it is stored.
    pub fn id(&self) -> Option<i64> {
        match self.origin {
            Origin::Stored { id, .. } => Some(id),
            _ => None,
        }
    }
}

/// All the stored pins of this database.
struct Rows {
    by_key: FxHashMap<u128, Row>,
    /// Only then is a statement's key of format 1 worth computing.
    has_format_v1: bool,
}

struct Cache {
    /// When the table was looked up.
    found_at: Moment,
    table: Option<PinTable>,
    /// `None` until a statement needs them.
    rows: Option<Arc<Rows>>,
}

static CACHE: Mutex<Option<Cache>> = Mutex::new(None);

/// The table of pins. `None` in a database without the extension, or with its first version.
///
/// This is where the cache is dropped if the table has changed, so it comes before any use of the rows.
pub fn table() -> Option<PinTable> {
    if let Some(cache) = lock(&CACHE).as_ref()
        && cache.found_at.holds_for_name(cache.table.map(PinTable::oid))
    {
        return cache.table;
    }
    // A change during the lookup comes after this moment, so the next call looks again.
    let found_at = Moment::now();
    let table = PinTable::find();
    *lock(&CACHE) = Some(Cache { found_at, table, rows: None });
    table
}

/// The rows of the table that `table` has just returned. `None` if they cannot be read now.
fn rows(table: PinTable) -> Option<Arc<Rows>> {
    let cached = lock(&CACHE).as_ref()?.rows.clone();
    if cached.is_some() {
        return cached;
    }
    let stored = table.rows()?;
    let has_format_v1 = stored.iter().any(|row| row.format == FORMAT_V1);
    let by_key = stored.into_iter().map(|row| (row.key, row)).collect();
    let rows = Arc::new(Rows { by_key, has_format_v1 });
    lock(&CACHE).as_mut()?.rows = Some(rows.clone());
    Some(rows)
}

/// The text of a stored pin's plan.
pub fn plan_of(id: i64) -> Option<Vec<u8>> {
    let rows = rows(table()?)?;
    let row = rows.by_key.values().find(|row| row.id == id)?;
    Some(row.plan.clone())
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
    let Some(rows) = rows(table) else {
        return Vec::new();
    };
    // Where there are no pins, no statement pays for its key.
    if rows.by_key.is_empty() {
        return Vec::new();
    }

    let fingerprint = query.fingerprint(text);
    if let Some(row) = rows.by_key.get(&fingerprint.key) {
        return vec![Pin::from_row(row)];
    }
    if rows.has_format_v1
        && let Ok(old_key) = catch_own_panic(|| query.fingerprint_v1())
        && let Some(row) = rows.by_key.get(&old_key)
    {
        return vec![Pin::from_row(row)];
    }

    let mut pins = Vec::new();
    for key in fingerprint.keys_of_what_it_reads() {
        if let Some(row) = rows.by_key.get(&key) {
            pins.push(Pin::from_row(row));
        }
    }
    pins
}
