//! What earlier races have shown, for each role's statements. It has a fixed size and writes no table.

use crate::pg::catalog::privileges::current_role;
use crate::pg::nodes::Query;
use crate::pg::utils::host;
use crate::pg::utils::shmem::{RescueSlot, area};
use pgrx::pg_sys::{InvalidOid, Oid, TimestampTz};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A race's result guides later runs for an hour, in microseconds.
const LIFETIME: TimestampTz = 3_600_000_000;

/// What a statement is known by.
#[derive(Clone, Copy)]
pub struct Name {
    database: Oid,
    role: Oid,
    key: [u8; 16],
    hint: u16,
}

/// A number that is quick to find, and the same for all statements with one key.
fn hint(query: Query) -> u16 {
    let tables = query.range_table().map(|entry| entry.table().to_u32() + entry.kind());
    let mixed = tables
        .fold(host::database().to_u32(), |hash, table| (hash ^ table).wrapping_mul(0x9e37_79b1));
    ((mixed >> 16) as usize % (64 * area().rescue_hints.len())) as u16
}

/// False for most statements that have no plan here. It takes no lock.
pub fn may_have_plan(query: Query) -> bool {
    let hint = usize::from(hint(query));
    area().rescue_hints[hint / 64].load(Relaxed) >> (hint % 64) & 1 == 1
}

impl Name {
    pub fn of(query: Query, text: &CStr) -> Self {
        let key = query.fingerprint(Some(text)).key.to_le_bytes();
        Self { database: host::database(), role: current_role(), key, hint: hint(query) }
    }

    fn is_in(&self, slot: &RescueSlot) -> bool {
        (slot.key, slot.database, slot.role) == (self.key, self.database, self.role)
    }
}

/// The result of a statement's last race.
pub struct Known {
    /// `None` if the usual plan has won.
    pub plan: Option<Vec<u8>>,
    pub values: u64,
    pub winner_time: Duration,
}

pub fn find(name: Name) -> Option<Known> {
    let oldest = host::now() - LIFETIME;
    let (known, is_fresh) = area().read_rescues(|slots| {
        let slot = slots.iter().find(|slot| name.is_in(slot))?;
        let plan = slot.plan.get().filter(|_| slot.is_in_use).map(<[u8]>::to_vec);
        let winner_time = Duration::from_secs_f64(slot.winner_ms / 1e3);
        Some((Known { plan, values: slot.values, winner_time }, slot.raced_at > oldest))
    })?;
    if !is_fresh && known.plan.is_some() {
        stop_using(name);
    }
    is_fresh.then_some(known)
}

fn change_all(change: impl FnOnce(&mut [RescueSlot])) {
    area().change_rescues(|slots| {
        change(slots);
        for (word, hints) in area().rescue_hints.iter().enumerate() {
            let own =
                slots.iter().filter(|slot| slot.is_in_use && usize::from(slot.hint) / 64 == word);
            hints.store(own.fold(0, |bits, slot| bits | 1 << (slot.hint % 64)), Relaxed);
        }
    });
}

/// A new statement takes a free slot, or else the one that was raced longest ago. A race in vain
/// counts as older by its lifetime, so those give way first.
fn change(name: Name, change: impl FnOnce(&mut RescueSlot)) {
    change_all(|slots| {
        let age = |slot: &RescueSlot| slot.raced_at - if slot.rescues == 0 { LIFETIME } else { 0 };
        let Some(slot) = slots.iter_mut().min_by_key(|slot| (!name.is_in(slot), age(slot))) else {
            return;
        };
        if !name.is_in(slot) {
            clear(slot);
            (slot.database, slot.role, slot.key) = (name.database, name.role, name.key);
        }
        slot.hint = name.hint;
        change(slot);
    });
}

fn clear(slot: &mut RescueSlot) {
    (slot.database, slot.is_in_use, slot.rescues, slot.raced_at) = (InvalidOid, false, 0, 0);
}

pub struct Win<'a> {
    pub query: &'a [u8],
    pub plan: &'a [u8],
    pub values: u64,
    pub abandoned_ms: f64,
    pub run_ms: f64,
    /// Whether later runs start with the plan.
    pub is_kept: bool,
}

pub fn note_win(name: Name, win: &Win) {
    let now = host::now();
    change(name, |slot| {
        slot.query.set(win.query);
        slot.plan.set(win.plan);
        (slot.is_in_use, slot.values, slot.raced_at, slot.winner_ms) =
            (win.is_kept, win.values, now, win.run_ms);
        (slot.rescued_at, slot.abandoned_ms, slot.run_ms) = (now, win.abandoned_ms, win.run_ms);
        slot.rescues += 1;
    });
}

/// The plan that the run started with has won, in `time`.
pub fn note_race_in_vain(name: Name, values: u64, time: Duration) {
    let now = host::now();
    change(name, |slot| {
        // Winning again does not prolong the life of a remembered plan.
        if !slot.is_in_use {
            slot.raced_at = now;
        }
        (slot.values, slot.winner_ms) = (values, time.as_secs_f64() * 1e3);
    });
}

pub fn stop_using(name: Name) {
    change(name, |slot| (slot.is_in_use, slot.raced_at) = (false, 0));
}

/// A row of `qjoin.rescues`.
pub struct Rescued {
    pub role: Oid,
    pub query: Option<Vec<u8>>,
    pub plan: Option<Vec<u8>>,
    pub rescues: i64,
    pub last_at: TimestampTz,
    pub abandoned_ms: f64,
    pub run_ms: f64,
}

/// Those of the current database.
pub fn rescued() -> Vec<Rescued> {
    let database = host::database();
    let row = |slot: &RescueSlot| Rescued {
        role: slot.role,
        query: slot.query.get().map(<[u8]>::to_vec),
        plan: slot.plan.get().map(<[u8]>::to_vec),
        rescues: slot.rescues,
        last_at: slot.rescued_at,
        abandoned_ms: slot.abandoned_ms,
        run_ms: slot.run_ms,
    };
    let is_listed = |slot: &&RescueSlot| slot.database == database && slot.rescues > 0;
    area().read_rescues(|slots| slots.iter().filter(is_listed).map(row).collect())
}

/// Forgets the current database's statements.
pub fn reset() {
    let database = host::database();
    change_all(|slots| slots.iter_mut().filter(|slot| slot.database == database).for_each(clear));
}
