//! A table of a fixed size, in memory that its caller provides, such as shared memory.
//!
//! Each key has counters, which readers may change too, and a value of any length. The slots are sorted
//! by key. The values lie in one area, which is compacted when it is full. All zeros is an empty table.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub type Key = [u8; 24];
pub const COUNTERS: usize = 16;
/// A full table drops this share of its keys at once, so that few insertions pay for finding them.
const EVICTED_SHARE: usize = 20;

#[derive(Default)]
pub struct Slot {
    pub key: Key,
    pub counters: [AtomicU64; COUNTERS],
    start: usize,
    length: usize,
}

impl Clone for Slot {
    fn clone(&self) -> Self {
        Self { counters: self.counters.each_ref().map(|own| own.load(Relaxed).into()), ..*self }
    }
}

/// How much of the slots and of the bytes is taken.
#[derive(Clone, Copy, Default)]
pub struct Fill {
    slots: usize,
    bytes: usize,
}

pub struct Reader<'a> {
    pub slots: &'a [Slot],
    bytes: &'a [u8],
}

pub struct Table<'a> {
    pub fill: &'a mut Fill,
    pub slots: &'a mut [Slot],
    pub bytes: &'a mut [u8],
}

impl<'a> Reader<'a> {
    pub fn new(fill: Fill, slots: &'a [Slot], bytes: &'a [u8]) -> Self {
        Self { slots: &slots[..fill.slots], bytes }
    }

    pub fn find(&self, key: &Key) -> Option<&'a Slot> {
        Some(&self.slots[self.place_of(key).ok()?])
    }

    pub fn value(&self, slot: &Slot) -> &'a [u8] {
        &self.bytes[slot.start..slot.start + slot.length]
    }

    fn place_of(&self, key: &Key) -> Result<usize, usize> {
        self.slots.binary_search_by(|slot| slot.key.cmp(key))
    }
}

impl Table<'_> {
    pub fn reader(&self) -> Reader<'_> {
        Reader::new(*self.fill, self.slots, self.bytes)
    }

    /// Adds the key if it is new, and makes room by dropping those with the least `worth`.
    /// `None` if the value is larger than the whole table.
    pub fn put(&mut self, key: &Key, value: &[u8], worth: impl Fn(&Slot) -> f64) -> Option<&Slot> {
        (value.len() <= self.bytes.len()).then_some(())?;
        if let Err(mut at) = self.reader().place_of(key) {
            if self.fill.slots == self.slots.len() {
                self.evict(key, &worth);
                at = self.reader().slots.partition_point(|slot| slot.key < *key);
            }
            self.slots[at..=self.fill.slots].rotate_right(1);
            self.slots[at] = Slot { key: *key, ..Slot::default() };
            self.fill.slots += 1;
        }
        let mut at = self.reader().place_of(key).ok()?;
        if value.len() > self.slots[at].length {
            self.slots[at].length = 0;
            self.make_room(key, value.len(), &worth);
            at = self.reader().place_of(key).ok()?;
            self.slots[at].start = self.fill.bytes;
            self.fill.bytes += value.len();
        }
        let slot = &mut self.slots[at];
        slot.length = value.len();
        self.bytes[slot.start..][..value.len()].copy_from_slice(value);
        Some(slot)
    }

    pub fn retain(&mut self, mut is_kept: impl FnMut(&Slot) -> bool) {
        let mut kept = 0;
        for at in 0..self.fill.slots {
            if is_kept(&self.slots[at]) {
                self.slots.swap(kept, at);
                kept += 1;
            }
        }
        self.fill.slots = kept;
    }

    fn evict(&mut self, spared: &Key, worth: impl Fn(&Slot) -> f64) {
        let others = self.reader().slots.iter().filter(|slot| slot.key != *spared);
        let mut ranked: Vec<_> = others.map(|slot| (worth(slot), slot.key)).collect();
        let last = ranked.len() / EVICTED_SHARE;
        let order = |a: &(f64, Key), b: &(f64, Key)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
        ranked.select_nth_unstable_by(last, order);
        let mut evicted: Vec<_> = ranked[..=last].iter().map(|&(_, key)| key).collect();
        evicted.sort_unstable();
        self.retain(|slot| evicted.binary_search(&slot.key).is_err());
    }

    /// It frees more than is needed, so that the next value does not have all others moved again.
    fn make_room(&mut self, spared: &Key, needed: usize, worth: impl Fn(&Slot) -> f64) {
        if self.fill.bytes + needed <= self.bytes.len() {
            return;
        }
        let most_taken = self.bytes.len().saturating_sub(needed + self.bytes.len() / EVICTED_SHARE);
        while self.reader().slots.iter().map(|slot| slot.length).sum::<usize>() > most_taken {
            self.evict(spared, &worth);
        }
        let mut slots: Vec<_> = self.slots[..self.fill.slots].iter_mut().collect();
        slots.sort_unstable_by_key(|slot| slot.start);
        self.fill.bytes = 0;
        for slot in slots {
            self.bytes.copy_within(slot.start..slot.start + slot.length, self.fill.bytes);
            slot.start = self.fill.bytes;
            self.fill.bytes += slot.length;
        }
    }
}
