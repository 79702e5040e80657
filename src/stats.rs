//! The counters behind the view `qjoin.stats`.

use crate::pg::shmem;
use crate::pg::utils::shmem::COUNTERS;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How a join search ended, or what it used. The values are positions in `EVENTS`.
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
    Hinted,
    Sample,
    Probe,
    PinUsed,
    PinIgnored,
    TooDeep,
    Rescued,
    RacedInVain,
    Remembered,
    Tried,
    Adopted,
}

const EVENTS: [(&str, &str); 19] = [
    ("search", "exact"),
    ("search", "anneal"),
    ("search", "greedy"),
    ("search", "forced"),
    ("fallback", "too_few_relations"),
    ("fallback", "too_many_relations"),
    ("fallback", "no_legal_order"),
    ("fallback", "internal_error"),
    ("fallback", "hinted"),
    ("check", "sample"),
    ("check", "probe"),
    ("pin", "used"),
    ("pin", "ignored"),
    ("fallback", "too_deep"),
    ("rescue", "rescued"),
    ("rescue", "in_vain"),
    ("rescue", "remembered"),
    ("auto_tune", "turns"),
    ("auto_tune", "plans_changed"),
];

// Each event has a count and a sum of nanoseconds.
const _: () = assert!(2 * EVENTS.len() <= COUNTERS);

fn counters() -> &'static [AtomicU64] {
    &shmem::area().counters
}

pub fn record(event: Event, time: Duration) {
    counters()[2 * event as usize].fetch_add(1, Relaxed);
    counters()[2 * event as usize + 1].fetch_add(time.as_nanos() as u64, Relaxed);
}

pub struct Total {
    pub kind: &'static str,
    pub name: &'static str,
    pub count: u64,
    pub time: Duration,
}

pub fn totals() -> impl Iterator<Item = Total> {
    EVENTS.iter().zip(counters().chunks(2)).map(|(&(kind, name), counters)| Total {
        kind,
        name,
        count: counters[0].load(Relaxed),
        time: Duration::from_nanos(counters[1].load(Relaxed)),
    })
}

pub fn reset() {
    counters().iter().for_each(|counter| counter.store(0, Relaxed));
}
