//! The rows of `qjoin.stats`, and the function that resets them.

use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::value::row;
use crate::stats;
use qjoin_core::Result;

pub fn stats() -> Result<Returned> {
    let rows = stats::totals().map(|((kind, name), [count, nanoseconds])| {
        row![kind, name, count as i64, nanoseconds as f64 / 1e6]
    });
    Ok(Returned::rows(rows))
}

pub fn reset() -> Result<Returned> {
    stats::reset();
    Ok(Returned::VOID)
}
