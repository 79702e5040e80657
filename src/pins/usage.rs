//! How often and when each pin has served a run. It writes no table, so it counts on a standby too.
//!
//! The counters are a hash table of fixed size in shared memory, which takes no lock. Where it is crowded, a
//! pin takes over the counter that was used longest ago. So a count may start again, or miss a run.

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

/// What a pin's counter says.
pub struct Usage {
    pub uses: u64,
    pub last_at: TimestampTz,
}

/// What a pin's counter is known by. Never 0, which marks a free counter.
pub fn tag(key: u128, id: i64) -> u64 {
    let database = u64::from(current_database().to_u32());
    let seed = (database << 32) ^ (id as u64);
    xxh3_64_with_seed(&key.to_le_bytes(), seed).max(1)
}

/// The counters that a pin with this tag may have.
fn places(tag: u64) -> impl Iterator<Item = &'static PinCounter> {
    let counters = &shmem::area().pin_counters;
    let first = tag as usize % PIN_COUNTERS;
    (0..PLACES).map(move |step| &counters[(first + step) % PIN_COUNTERS])
}

fn find(tag: u64) -> Option<&'static PinCounter> {
    places(tag).find(|counter| counter.tag.load(Relaxed) == tag)
}

/// Gives the pin the counter that was used longest ago. A free counter was never used, so it comes first.
fn take_oldest(tag: u64) -> Option<&'static PinCounter> {
    let oldest = places(tag).min_by_key(|counter| counter.last_at.load(Relaxed))?;
    // Another session may just have taken it for the same pin.
    let previous_tag = oldest.tag.swap(tag, Relaxed);
    if previous_tag != tag {
        oldest.uses.store(0, Relaxed);
    }
    Some(oldest)
}

/// Counts one run that has followed the pin.
pub fn count(tag: u64) {
    if let Some(counter) = find(tag).or_else(|| take_oldest(tag)) {
        counter.uses.fetch_add(1, Relaxed);
        counter.last_at.store(current_timestamp(), Relaxed);
    }
}

/// `None` if the pin has no counter.
pub fn read(tag: u64) -> Option<Usage> {
    let counter = find(tag)?;
    Some(Usage { uses: counter.uses.load(Relaxed), last_at: counter.last_at.load(Relaxed) })
}
