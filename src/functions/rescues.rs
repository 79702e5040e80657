//! `qjoin.rescues` and `qjoin.rescues_reset`.

use super::pins::seems_pinnable;
use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::{Returned, Value};
use crate::statements;
use crate::statements::record::Rescues;
use pgrx::pg_sys::Oid;
use qjoin_core::Result;

pub fn rows() -> Result<Returned> {
    let row = |(role, query, last): (Oid, Option<Vec<u8>>, Rescues)| {
        let fits =
            |plan: &Vec<u8>| query.as_ref().is_some_and(|text| seems_pinnable(text, plan, role));
        let [plan, query] = match may_see_statements_of(role) {
            true => {
                [last.plan.filter(fits), query].map(|text| text.map_or(Value::Null, Value::RawText))
            }
            false => [Value::Null, Value::Text("<insufficient privilege>".into())],
        };
        // A timestamp is a bigint to the server.
        let [rescues, last_at] = [last.count, last.at].map(Value::Integer);
        let [abandoned_ms, run_ms] = [last.abandoned_ms, last.run_ms].map(Value::milliseconds);
        [query, rescues, last_at, abandoned_ms, run_ms, plan]
    };
    let rescued =
        statements::list(|record, counters| Some((counters.role(), record.query, record.rescues?)));
    Ok(Returned::rows(rescued.into_iter().map(row).collect()))
}

pub fn reset() -> Result<Returned> {
    statements::remove(|record| {
        record.last_race.is_some() || record.rescues.is_some() || record.remembered.is_some()
    });
    Ok(Returned::VOID)
}
