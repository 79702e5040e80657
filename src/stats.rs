//! The counters behind the view `qjoin.stats`.

use crate::pg::call::{Call, Returned, Value};
use crate::pg::shared::counters;
use qjoin_core::Result;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How a join search ended. The values are positions in `EVENTS`.
#[derive(Clone, Copy)]
pub enum Event {
    Exact,
    Anneal,
    Greedy,
    Forced,
    TooFewRelations,
    TooManyRelations,
    NoLegalOrder,
    InternalError,
}

const EVENTS: [(&str, &str); 8] = [
    ("search", "exact"),
    ("search", "anneal"),
    ("search", "greedy"),
    ("search", "forced"),
    ("fallback", "too_few_relations"),
    ("fallback", "too_many_relations"),
    ("fallback", "no_legal_order"),
    ("fallback", "internal_error"),
];

/// A count and a sum of nanoseconds for each event.
pub const COUNTERS: usize = 2 * EVENTS.len();

pub fn record(event: Event, time: Duration) {
    counters()[2 * event as usize].fetch_add(1, Relaxed);
    counters()[2 * event as usize + 1].fetch_add(time.as_nanos() as u64, Relaxed);
}

pub fn rows(call: Call) -> Result<Returned> {
    Ok(call.table(EVENTS.iter().zip(counters().chunks(2)).map(|(&(kind, name), counters)| {
        [
            Value::Text(kind.into()),
            Value::Text(name.into()),
            Value::Integer(counters[0].load(Relaxed) as i64),
            Value::Float(counters[1].load(Relaxed) as f64 / 1e6),
        ]
    })))
}

pub fn reset(_: Call) -> Result<Returned> {
    counters().iter().for_each(|counter| counter.store(0, Relaxed));
    // PostgreSQL ignores the datum of a void result, as long as it is not null.
    Ok(Returned::scalar(&Value::Bool(false)))
}
