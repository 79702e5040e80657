//! Adds and removes pins.

use super::{FORMAT, cache};
use crate::pg::catalog::own_table::OwnTable;
use crate::pg::catalog::privileges::{current_role_name, may_call};
use crate::pg::parser::statement::Analysed;
use crate::pg::utils::unwind::raise;
use crate::pg::utils::guc;
use crate::pg::nodes::Query;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::TEXTOID;

/// In milliseconds, as `qjoin.tune` measured them.
#[derive(Clone, Copy)]
pub struct Times {
    pub planning: f64,
    pub run: f64,
    /// Planning plus run time without the pin, unless that run was cut short.
    pub before: Option<f64>,
}

/// The table, for a caller who has the right to pin.
pub struct Store(OwnTable);

impl Store {
    pub fn open() -> Self {
        if !may_call(c"pin", &[TEXTOID, TEXTOID]) {
            let hint = "A superuser can run: GRANT EXECUTE ON FUNCTION qjoin.pin TO a role.";
            raise(ERRCODE_INSUFFICIENT_PRIVILEGE, b"permission denied to change pins", Some(hint));
        }
        let Some(table) = cache::table() else {
            raise(
                ERRCODE_UNDEFINED_TABLE,
                b"the table qjoin.pin_store is missing or has been altered",
                None,
            );
        };
        Self(table)
    }

    /// Replaces any pin that the statement has, and returns the pin's id.
    pub fn insert(
        &self,
        statement: &Analysed,
        query: Query,
        plan: &[u8],
        times: Option<Times>,
    ) -> i64 {
        let sql = c"INSERT INTO qjoin.pin_store AS pin
                (key, format, plan, query, search_path, pinned_by, planning_ms, run_ms, unpinned_ms)
            VALUES ($1::uuid, $2::integer, $3, $4, $5, $6, $7::float8, $8::float8, $9::float8)
            ON CONFLICT (key) DO UPDATE
            SET (format, plan, query, search_path, pinned_at, pinned_by, planning_ms, run_ms, unpinned_ms)
              = (excluded.format, excluded.plan, excluded.query, excluded.search_path, excluded.pinned_at,
                 excluded.pinned_by, excluded.planning_ms, excluded.run_ms, excluded.unpinned_ms)
            RETURNING pin.id";
        let number = |value: Option<f64>| value.map(|value| value.to_string().into_bytes());
        let parameters = [
            Some(format!("{:032x}", query.fingerprint()).into_bytes()),
            Some(FORMAT.to_string().into_bytes()),
            Some(plan.to_vec()),
            Some(statement.text().to_bytes().to_vec()),
            guc::setting(c"search_path"),
            Some(current_role_name()),
            number(times.map(|times| times.planning)),
            number(times.map(|times| times.run)),
            number(times.and_then(|times| times.before)),
        ];
        self.0.write(sql, &parameters).expect("an upsert returns its row")
    }

    /// False if there is no such pin.
    pub fn remove(&self, id: i64) -> bool {
        let sql = c"DELETE FROM qjoin.pin_store WHERE id = $1::bigint RETURNING id";
        self.0.write(sql, &[Some(id.to_string().into_bytes())]).is_some()
    }
}
