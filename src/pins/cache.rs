//! Finds a statement's pin. Each session remembers its answers until the table changes.

use super::FORMAT;
use crate::order_syntax::{self, WrittenOrder};
use crate::pg::nodes::Query;
use crate::pg::catalog::own_table::{self, OwnTable, Row};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// With more answers than this, the cache starts again.
const MAX_ANSWERS: usize = 20_000;

pub struct Pin {
    /// `None` for a plan that is only on trial.
    pub id: Option<i64>,
    /// An order for each search, or why the stored plan cannot be read.
    pub orders: Result<Vec<WrittenOrder>, String>,
}

impl Pin {
    fn new(row: Row) -> Self {
        let orders = match row.format {
            FORMAT => order_syntax::parse(&row.plan).map_err(|_| "its plan cannot be read".into()),
            other => {
                Err(format!("it has format {other}, which this version of qjoin does not know"))
            }
        };
        Self { id: Some(row.id), orders }
    }
}

#[derive(Default)]
struct Cache {
    /// The value of `own_table::changes` that the rest holds for.
    changes: Option<u64>,
    table: Option<OwnTable>,
    is_empty: Option<bool>,
    answers: FxHashMap<u128, Option<Rc<Pin>>>,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

/// `None` in a database without the extension, or with its first version.
pub fn table() -> Option<OwnTable> {
    // A change during the lookup leaves this count behind, so the next call looks again.
    let changes = Some(own_table::changes());
    if CACHE.with_borrow(|cache| cache.changes != changes) {
        let table = OwnTable::find(c"pin_store", c"pin_store_key");
        CACHE.set(Cache { changes, table, ..Cache::default() });
    }
    CACHE.with_borrow(|cache| cache.table)
}

/// `table` is what `table()` has just returned.
pub fn find(table: OwnTable, query: Query) -> Option<Rc<Pin>> {
    let is_empty = match CACHE.with_borrow(|cache| cache.is_empty) {
        Some(known) => known,
        None => table.read(None).ok()?.is_none(),
    };
    CACHE.with_borrow_mut(|cache| cache.is_empty = Some(is_empty));
    if is_empty {
        return None;
    }

    let key = query.fingerprint();
    if let Some(answer) = CACHE.with_borrow(|cache| cache.answers.get(&key).cloned()) {
        return answer;
    }
    let answer = table.read(Some(key)).ok()?.map(|row| Rc::new(Pin::new(row)));
    CACHE.with_borrow_mut(|cache| {
        if cache.answers.len() >= MAX_ANSWERS {
            cache.answers.clear();
        }
        cache.answers.insert(key, answer.clone());
    });
    answer
}
