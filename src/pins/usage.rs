//! How often and when each pin has served a run. It writes no table, so it counts on a standby too.

use crate::pg::nodes::carrier::Attachment;
use crate::pg::utils::host::{current_database, current_timestamp};
use crate::pg::utils::shmem;
use crate::pg::utils::shmem::{PIN_COUNTERS, PinCounter};
use pgrx::pg_sys::TimestampTz;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A pin's counter is among this many, from the place that its tag gives.
const PLACES: usize = 16;

/// The tags of the pins that a plan follows.
#[derive(Default, Serialize, Deserialize)]
pub struct Tags(pub BTreeSet<u64>);

impl Attachment for Tags {
    const TAG: u8 = b'p';
}

/// What a pin's counter is known by. Never 0, which marks a free counter.
pub fn tag(key: u128, id: i64) -> u64 {
    let seed = u64::from(current_database().to_u32()) << 32 ^ id as u64;
    xxh3_64_with_seed(&key.to_le_bytes(), seed).max(1)
}

fn places(tag: u64) -> impl Iterator<Item = &'static PinCounter> {
    let counters = &shmem::area().pin_counters;
    (0..PLACES).map(move |step| &counters[(tag as usize % PIN_COUNTERS + step) % PIN_COUNTERS])
}

fn find(tag: u64) -> Option<&'static PinCounter> {
    places(tag).find(|counter| counter.tag.load(Relaxed) == tag)
}

pub fn count(tag: u64) {
    let take_oldest = || {
        let oldest = places(tag).min_by_key(|counter| counter.last_at.load(Relaxed))?;
        if oldest.tag.swap(tag, Relaxed) != tag {
            oldest.uses.store(0, Relaxed);
        }
        Some(oldest)
    };
    if let Some(counter) = find(tag).or_else(take_oldest) {
        counter.uses.fetch_add(1, Relaxed);
        counter.last_at.store(current_timestamp(), Relaxed);
    }
}

pub fn read(tag: u64) -> Option<(u64, TimestampTz)> {
    find(tag).map(|counter| (counter.uses.load(Relaxed), counter.last_at.load(Relaxed)))
}
