//! `qjoin.rescues` and `qjoin.rescues_reset`.

use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::value::Value;
use crate::rescue::memory::{self, Rescued};
use qjoin_core::Result;

pub fn rows() -> Result<Returned> {
    let row = |rescued: Rescued| {
        let [query, plan] = match may_see_statements_of(rescued.role) {
            true => {
                [rescued.query, rescued.plan].map(|text| text.map_or(Value::Null, Value::RawText))
            }
            false => [Value::Text("<insufficient privilege>".into()), Value::Null],
        };
        // A timestamp is a bigint to the server.
        let [rescues, last_at] = [rescued.rescues, rescued.last_at].map(Value::Integer);
        let [abandoned_ms, run_ms] =
            [rescued.abandoned_ms, rescued.run_ms].map(Value::milliseconds);
        [query, rescues, last_at, abandoned_ms, run_ms, plan]
    };
    Ok(Returned::rows(memory::rescued().into_iter().map(row).collect()))
}

pub fn reset() -> Result<Returned> {
    memory::reset();
    Ok(Returned::VOID)
}
