//! Adds and removes pins.

use crate::pg::catalog::lookups::GetUserNameFromId;
use crate::pg::catalog::pin_table::{PinRecord, PinTable, Row, Times};
use crate::pg::catalog::privileges::{may_call, prevent_if_read_only};
use crate::pg::nodes::parse::Query;
use crate::pg::utils::guc;
use crate::pg::utils::host::{current_role, transaction_start};
use crate::pg::utils::unwind::{catch_own_panic, raise};
use crate::pins::FORMAT;
use pgrx::PgSqlErrorCode::{ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_UNDEFINED_TABLE};
use pgrx::pg_sys::TEXTOID;
use std::ffi::CStr;

/// The table, for a caller who has the right to pin in a transaction that can write.
pub struct Store {
    table: PinTable,
}

/// What a new pin says about its statement.
struct PinnedStatement {
    key: u128,
    /// Its key in format 1, if that is known.
    old_key: Option<u128>,
    text: Vec<u8>,
    search_path: Vec<u8>,
}

impl Store {
    /// Raises an error unless pins may be changed now. The right to call `qjoin.pin` stands for the right to
    /// change pins in any way.
    pub fn open() -> Self {
        if !may_call(c"pin", &[TEXTOID, TEXTOID]) {
            let hint = "A superuser can run: GRANT EXECUTE ON FUNCTION qjoin.pin TO a role.";
            raise(ERRCODE_INSUFFICIENT_PRIVILEGE, b"permission denied to change pins", Some(hint));
        }
        prevent_if_read_only(c"a change of pins");
        let Some(table) = PinTable::find() else {
            raise(ERRCODE_UNDEFINED_TABLE, b"qjoin.pin_store is missing or has been altered", None);
        };
        Self { table }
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
        let statement = PinnedStatement { key, old_key: None, text, search_path };
        self.replace(statement, plan, Times::default())
    }

    /// A pin that takes another's place keeps that one's id.
    fn replace(&self, statement: PinnedStatement, plan: Vec<u8>, times: Times) -> i64 {
        let PinnedStatement { key, old_key, text, search_path } = statement;
        let [replaced_ids, other_ids] =
            self.table.delete(|row| row.key == key || Some(row.key) == old_key);
        let id = match replaced_ids.first() {
            Some(&id) => id,
            None => self.new_id(&other_ids),
        };
        self.table.insert(PinRecord {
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
        let [_, other_ids] = self.table.delete(|row| row.key == record.row.key);
        if other_ids.contains(&record.row.id) {
            record.row.id = self.new_id(&other_ids);
        }
        self.table.insert(record);
    }

    /// False if there is no such pin.
    pub fn remove(&self, id: i64) -> bool {
        let [deleted_ids, _] = self.table.delete(|row| row.id == id);
        !deleted_ids.is_empty()
    }

    /// An id above all that are taken. A dump does not carry the sequence, so restored ids can be ahead of it.
    fn new_id(&self, taken_ids: &[i64]) -> i64 {
        let mut id = self.table.next_id();
        for taken in taken_ids {
            id = id.max(taken.saturating_add(1));
        }
        id
    }
}
