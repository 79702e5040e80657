//! The counters behind the view `qjoin.stats`.

use crate::pg::utils::shmem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// What is counted. Each event needs its line in [`ROWS`].
#[derive(Clone, Copy)]
pub enum Event {
    /// The exact solver has ordered a join.
    Exact,
    /// Annealing has ordered a join.
    Anneal,
    /// The greedy solver has ordered a join.
    Greedy,
    /// A join has been built in an order that was given, as by a pin.
    Forced,
    /// A join was left to PostgreSQL as too small.
    TooFewRelations,
    /// A join was left to PostgreSQL as too large.
    TooManyRelations,
    /// PostgreSQL has accepted none of qjoin's orders for a join.
    NoLegalOrder,
    /// qjoin has caught a bug of its own.
    InternalError,
    /// A join was left to another extension's hints.
    Hinted,
    /// A table's filters have been checked on a sample of its rows.
    Sample,
    /// Keys have been looked up in an index.
    Probe,
    /// A statement has been planned with its pin.
    PinUsed,
    /// A statement's pin no longer fits.
    PinIgnored,
    /// A join nests too deep for qjoin's share of the stack.
    TooDeep,
    /// A rival has won a race.
    Rescued,
    /// The first plan has won a race.
    RacedInVain,
    /// A run has started with the winner of an earlier race or trial.
    Remembered,
    /// A run has been followed by trials.
    Tried,
    /// A run of a remembered plan has been followed by a trial of the usual one.
    Checked,
    /// A plan has won its trials.
    Adopted,
}

/// The rows of the view, in order: each event, with its kind and its name.
const ROWS: &[(Event, &str, &str)] = &[
    (Event::Exact, "search", "exact"),
    (Event::Anneal, "search", "anneal"),
    (Event::Greedy, "search", "greedy"),
    (Event::Forced, "search", "forced"),
    (Event::TooFewRelations, "fallback", "too_few_relations"),
    (Event::TooManyRelations, "fallback", "too_many_relations"),
    (Event::NoLegalOrder, "fallback", "no_legal_order"),
    (Event::InternalError, "fallback", "internal_error"),
    (Event::Hinted, "fallback", "hinted"),
    (Event::Sample, "check", "sample"),
    (Event::Probe, "check", "probe"),
    (Event::PinUsed, "pin", "used"),
    (Event::PinIgnored, "pin", "ignored"),
    (Event::TooDeep, "fallback", "too_deep"),
    (Event::Rescued, "rescue", "rescued"),
    (Event::RacedInVain, "rescue", "in_vain"),
    (Event::Remembered, "rescue", "remembered"),
    (Event::Tried, "auto_tune", "turns"),
    (Event::Checked, "auto_tune", "checks"),
    (Event::Adopted, "auto_tune", "plans_changed"),
];

const _: () = assert!(ROWS.len() <= shmem::EVENT_COUNTERS);

/// Counts an event, and adds the time that it took.
pub fn record(event: Event, time: Duration) {
    let [count, nanoseconds] = &shmem::area().events[event as usize];
    count.fetch_add(1, Relaxed);
    nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
}

/// Each event's kind and name, with its count and its sum of nanoseconds.
pub fn totals() -> impl Iterator<Item = ((&'static str, &'static str), [u64; 2])> {
    let counters = &shmem::area().events;
    ROWS.iter().map(|&(event, kind, name)| {
        let [count, nanoseconds] = &counters[event as usize];
        ((kind, name), [count.load(Relaxed), nanoseconds.load(Relaxed)])
    })
}

/// Sets all counters to 0.
pub fn reset() {
    for [count, nanoseconds] in &shmem::area().events {
        count.store(0, Relaxed);
        nanoseconds.store(0, Relaxed);
    }
}
