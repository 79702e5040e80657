//! The one store of statements: how long each has run, and which plan has proved best for it.
//!
//! It has a fixed size and writes no table. An ordinary run only adds to a statement's counters, under a
//! shared lock. All else is in its [`Record`], which changes only after a race or a trial.

pub mod counters;
pub mod file;
pub mod record;

use crate::pg::catalog::expiry::Expiry;
use crate::pg::nodes::parse::Query;
use crate::pg::utils::guc;
use crate::pg::utils::host::{current_database, current_role, current_timestamp};
use crate::pg::utils::shmem;
use crate::pg::utils::shmem::area;
use counters::{Counter, Counters};
use qjoin_core::table::{Key, Reader, Slot, Table};
use record::Record;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;

/// A longer text is left out, since a part of it would mean something else.
const MOST_TEXT: usize = 16_384;
/// A statement's worth to the store halves with each day that it does not run. In microseconds.
const HALF_LIFE: f64 = 86_400e6;
/// A remembered plan makes it worth this many times as much.
const WORTH_OF_A_PLAN: f64 = 100.0;

/// A number that is far quicker to find than the fingerprint, and the same for all statements with one.
fn hint(query: Query) -> u16 {
    let tables = query.range_table().map(|entry| entry.table().to_u32() + entry.kind());
    let mixed = tables
        .fold(current_database().to_u32(), |hash, table| (hash ^ table).wrapping_mul(0x9e37_79b1));
    ((mixed >> 16) as usize % (64 * area().plan_hints.len())) as u16
}

/// False for most statements that have no remembered plan. It takes no lock.
pub fn may_have_plan(query: Query) -> bool {
    let hint = usize::from(hint(query));
    area().plan_hints[hint / 64].load(Relaxed) >> (hint % 64) & 1 == 1
}

/// The place of one role's statement in the store, whatever its values are. It may be empty.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The database, the role and the fingerprint.
    key: Key,
    hint: u16,
}

impl Entry {
    pub fn of(query: Query, text: Option<&CStr>) -> Self {
        let mut key = [0; 24];
        key[..4].copy_from_slice(&current_database().to_u32().to_le_bytes());
        key[8..].copy_from_slice(&query.fingerprint(text).key.to_le_bytes());
        Self { key, hint: hint(query) }.for_current_role()
    }

    pub fn for_current_role(mut self) -> Self {
        self.key[4..8].copy_from_slice(&current_role().to_u32().to_le_bytes());
        self
    }

    /// What the statement's cached plans are known by, whichever role has made them.
    pub fn expiry(self) -> Expiry {
        expiry_of(&self.key)
    }

    /// Whether the store has yet to be told which plan qjoin's search finds.
    pub fn lacks_usual_plan(self) -> bool {
        self.with_counters(|counters| counters.get(Counter::HasUsualPlan)) != Some(1)
    }

    pub fn with_counters<T>(self, work: impl FnOnce(Counters) -> T) -> Option<T> {
        shmem::read_table(|table| Some(work(Counters(table.find(&self.key)?))))
    }

    pub fn record(self) -> Option<Record> {
        shmem::read_table(|table| postcard::from_bytes(table.value(table.find(&self.key)?)).ok())
    }

    /// Puts the statement into the store, unless it is there.
    pub fn create(self, text: &[u8], query_id: i64) {
        let query = (1..=MOST_TEXT).contains(&text.len()).then(|| text.to_vec());
        let search_path = guc::setting(c"search_path");
        let record = Record { query, search_path, query_id, ..Record::default() };
        let now = current_timestamp();
        shmem::change_table(|table| {
            table.reader().find(&self.key).is_none().then_some(())?;
            put(table, &self.key, &record, now)?.set(Counter::LastRunAt, now as u64);
            Some(())
        });
    }

    /// Does nothing for a statement that is not in the store. `change` must not call PostgreSQL.
    pub fn change(self, change: impl FnOnce(&mut Record, Counters)) {
        let now = current_timestamp();
        shmem::change_table(|table| {
            let slot = table.reader().find(&self.key)?;
            let mut record: Record = postcard::from_bytes(table.reader().value(slot)).ok()?;
            change(&mut record, Counters(slot));
            let has_plan = record.plan_in_use().is_some() || record.error.is_some();
            let hint = if has_plan { u64::from(self.hint) + 1 } else { 0 };
            let counters = put(table, &self.key, &record, now)?;
            if counters.of(Counter::PlanHint).swap(hint, Relaxed) != hint {
                renew_hints(table);
            }
            Some(())
        });
    }
}

fn expiry_of(key: &Key) -> Expiry {
    Expiry::new(u32::from_le_bytes(std::array::from_fn(|at| key[8 + at])))
}

fn put<'a>(table: &'a mut Table, key: &Key, record: &Record, now: i64) -> Option<Counters<'a>> {
    table.put(key, &postcard::to_allocvec(record).ok()?, |slot| worth(slot, now)).map(Counters)
}

/// The time that a statement has run is what qjoin could save on it, or has.
fn worth(slot: &Slot, now: i64) -> f64 {
    let counters = Counters(slot);
    let idle = (now - counters.get(Counter::LastRunAt) as i64) as f64;
    let weight = if counters.get(Counter::PlanHint) > 0 { WORTH_OF_A_PLAN } else { 1.0 };
    (weight * (counters.get(Counter::Time) + 1) as f64).log2() - idle / HALF_LIFE
}

fn renew_hints(table: &Table) {
    let mut words = [0; 64];
    let hints = table.reader().slots.iter().map(|slot| Counters(slot).get(Counter::PlanHint));
    for hint in hints.filter_map(|hint| hint.checked_sub(1)) {
        words[hint as usize / 64] |= 1 << (hint % 64);
    }
    area().plan_hints.iter().zip(words).for_each(|(hints, word)| hints.store(word, Relaxed));
}

/// A copy of all statements in the store.
fn copy_all() -> Vec<(Slot, Vec<u8>)> {
    let copy = |table: Reader| {
        Some(table.slots.iter().map(|own| (own.clone(), table.value(own).to_vec())).collect())
    };
    shmem::read_table(copy).unwrap_or_default()
}

/// Those of the current database.
pub fn list() -> impl Iterator<Item = (Record, Slot)> {
    let own =
        copy_all().into_iter().filter(|(slot, _)| Counters(slot).database() == current_database());
    own.filter_map(|(slot, record)| Some((postcard::from_bytes(&record).ok()?, slot)))
}

/// Forgets those statements of the current database that `is_meant` accepts.
pub fn remove(is_meant: impl Fn(&Record) -> bool) {
    let meant: Vec<_> = list().filter(|(record, _)| is_meant(record)).collect();
    let keys: FxHashSet<_> = meant.iter().map(|(_, slot)| slot.key).collect();
    shmem::change_table(|table| {
        table.retain(|slot| !keys.contains(&slot.key));
        renew_hints(table);
        Some(())
    });
    // Sessions have cached stock's plan for these.
    for (_, slot) in meant.iter().filter(|(record, _)| record.error.is_some()) {
        expiry_of(&slot.key).expire_in_all_sessions();
    }
}
