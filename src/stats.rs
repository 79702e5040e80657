//! The counters behind the view `qjoin.stats`.

use crate::pg::utils::shmem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

macro_rules! events {
    ($($kind:literal: $($event:ident $name:literal),+;)+) => {
        /// How a join search ended, or what it used.
        #[derive(Clone, Copy)]
        pub enum Event { $($($event,)+)+ }

        const EVENTS: &[(&str, &str)] = &[$($(($kind, $name),)+)+];
    };
}

events! {
    "search": Exact "exact", Anneal "anneal", Greedy "greedy", Forced "forced";
    "fallback": TooFewRelations "too_few_relations", TooManyRelations "too_many_relations";
    "fallback": NoLegalOrder "no_legal_order", InternalError "internal_error", Hinted "hinted";
    "check": Sample "sample", Probe "probe";
    "pin": PinUsed "used", PinIgnored "ignored";
    "fallback": TooDeep "too_deep";
    "rescue": Rescued "rescued", RacedInVain "in_vain", Remembered "remembered";
    "auto_tune": Tried "turns", Adopted "plans_changed";
}

const _: () = assert!(EVENTS.len() <= shmem::EVENT_COUNTERS);

pub fn record(event: Event, time: Duration) {
    let [count, nanoseconds] = &shmem::area().events[event as usize];
    count.fetch_add(1, Relaxed);
    nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
}

/// Each event's kind and name, with its count and its sum of nanoseconds.
pub fn totals() -> impl Iterator<Item = ((&'static str, &'static str), [u64; 2])> {
    let totals = shmem::area().events.iter().map(|own| own.each_ref().map(|own| own.load(Relaxed)));
    EVENTS.iter().copied().zip(totals)
}

pub fn reset() {
    shmem::area().events.iter().flatten().for_each(|counter| counter.store(0, Relaxed));
}
