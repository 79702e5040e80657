//! Adds and removes pins.

use crate::pg::catalog::lookups::GetUserNameFromId;
use crate::pg::catalog::pin_table::{PinRecord, PinTable, Row, Times};
use crate::pg::catalog::privileges::{may_call, prevent_if_read_only};
use crate::pg::nodes::parse::Query;
use crate::pg::utils::guc;
use crate::pg::utils::host::{current_role, transaction_start};
use crate::pg::utils::unwind::{catch_own_panic, raise};
use crate::pins::FORMAT;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::TEXTOID;
use std::ffi::CStr;

/// The table, for a caller who has the right to pin in a transaction that can write.
pub struct Store(PinTable);

/// What a new pin says about its statement.
struct PinnedStatement {
    key: u128,
    /// Its key in format 1, if that is known.
    old_key: Option<u128>,
    text: Vec<u8>,
    search_path: Vec<u8>,
}

impl Store {
    pub fn open() -> Self {
        if !may_call(c"pin", &[TEXTOID, TEXTOID]) {
            let hint = "A superuser can run: GRANT EXECUTE ON FUNCTION qjoin.pin TO a role.";
            raise(ERRCODE_INSUFFICIENT_PRIVILEGE, b"permission denied to change pins", Some(hint));
        }
        prevent_if_read_only(c"a change of pins");
        let missing = b"qjoin.pin_store is missing or has been altered";
        Self(PinTable::find().unwrap_or_else(|| raise(ERRCODE_UNDEFINED_TABLE, missing, None)))
    }

    /// Replaces any pin that the statement has, in either format, and returns the pin's id.
    pub fn pin(&self, text: &CStr, query: Query, plan: &[u8], times: Times) -> i64 {
        let key = query.fingerprint(Some(text)).key;
        let old_key = catch_own_panic(|| query.fingerprint_v1()).ok();
        let statement = PinnedStatement {
            key,
            old_key,
            text: text.to_bytes().to_vec(),
            search_path: guc::setting(c"search_path"),
        };
        self.replace(statement, plan.to_vec(), times)
    }

    /// The same for a statement that is known by its key. Its text is kept to be shown, and is not read. So a pin
    /// of format 1 stays, and is passed over for this one.
    pub fn pin_by_key(&self, key: u128, text: Vec<u8>, search_path: Vec<u8>, plan: Vec<u8>) -> i64 {
        self.replace(
            PinnedStatement { key, old_key: None, text, search_path },
            plan,
            Times::default(),
        )
    }

    fn replace(&self, statement: PinnedStatement, plan: Vec<u8>, times: Times) -> i64 {
        let PinnedStatement { key, old_key, text, search_path } = statement;
        let [replaced, others] = self.0.delete(|row| row.key == key || Some(row.key) == old_key);
        let id = replaced.first().copied().unwrap_or_else(|| self.new_id(&others));
        self.0.insert(PinRecord {
            row: Row { key, id, format: FORMAT, plan },
            query: text,
            search_path,
            pinned_at: transaction_start(),
            pinned_by: GetUserNameFromId(current_role(), false),
            times,
        });
        id
    }

    /// Adds a pin from a dump. It keeps its id, unless another statement's pin has that.
    pub fn restore(&self, mut record: PinRecord) {
        let [_, others] = self.0.delete(|row| row.key == record.row.key);
        if others.contains(&record.row.id) {
            record.row.id = self.new_id(&others);
        }
        self.0.insert(record);
    }

    /// False if there is no such pin.
    pub fn remove(&self, id: i64) -> bool {
        let [deleted, _] = self.0.delete(|row| row.id == id);
        !deleted.is_empty()
    }

    /// A dump does not carry the sequence, so restored ids can be ahead of it.
    fn new_id(&self, taken: &[i64]) -> i64 {
        taken.iter().map(|id| id.saturating_add(1)).fold(self.0.next_id(), i64::max)
    }
}
