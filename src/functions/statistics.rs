//! `qjoin.stats` and `qjoin.stats_reset`.

use crate::pg::{Returned, Value};
use crate::stats;
use qjoin_core::Result;

pub fn rows() -> Result<Returned> {
    let rows = stats::totals().map(|total| {
        [
            Value::Text(total.kind.into()),
            Value::Text(total.name.into()),
            Value::Integer(total.count as i64),
            Value::Float(total.time.as_secs_f64() * 1e3),
        ]
    });
    Ok(Returned::rows(rows.collect()))
}

pub fn reset() -> Result<Returned> {
    stats::reset();
    Ok(Returned::VOID)
}
