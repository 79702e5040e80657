//! The one store of statements. For each role's statement it has a [`Record`], to which runs, trials and
//! rescues report. `qjoin_core::record` says what they change there.
//!
//! It has a fixed size and writes no table.

pub mod file;

use crate::pg::catalog::expiry::Expiry;
use crate::pg::nodes::parse::Query;
use crate::pg::utils::guc;
use crate::pg::utils::host::{current_database, current_role, current_timestamp};
use crate::pg::utils::shared_table::{self, Key, SharedTable};
use crate::pg::utils::shmem;
use crate::pg::utils::unwind::log_to_server;
use crate::stats;
use qjoin_core::record::events::{Event, Timestamp};
use qjoin_core::record::history::Reason;
use qjoin_core::record::search::Turn;
use qjoin_core::record::{Record, State};
use serde::{Deserialize, Serialize};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

/// A longer plan is neither shown nor remembered.
pub const MOST_PLAN: usize = 4096;
/// A longer text is left out, since a part of it would mean something else.
const MOST_TEXT: usize = 16_384;
/// A statement's worth to the store halves with each day that it does not run. In microseconds.
const HALF_LIFE: f64 = 86_400e6;
/// What has been learnt about its plans makes it worth this many times as much, as that is dear to learn again.
const WORTH_OF_A_LESSON: f64 = 100.0;
/// A statement that is forgotten fails again, however quick it is. So it counts as if it had run this long.
const WORTH_OF_A_FAILURE: Duration = Duration::from_secs(1);

/// What is noted of a statement at its first run. Text is in the server's encoding.
#[derive(Serialize, Deserialize)]
pub struct Label {
    /// It is only ever shown, and never parsed.
    pub query: Option<Vec<u8>>,
    /// A pin keeps this beside the text.
    pub search_path: Vec<u8>,
    /// 0 if PostgreSQL has computed none.
    pub query_id: i64,
    hint: Hint,
}

/// A copy of what the store has for a statement. A change to these types needs a new `file::FORMAT`.
pub type Row = shared_table::Row<Label, Record>;

fn table() -> SharedTable<Label, Record> {
    SharedTable::new(shmem::table())
}

/// A number that is far quicker to find than a statement's fingerprint, and the same for all with that one.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Hint(u16);

impl Hint {
    fn of(query: Query) -> Self {
        let mut hash = current_database().to_u32();
        // A table's OID will not do, since a table that is made anew leaves the fingerprint as it is.
        for entry in query.range_table() {
            hash = (hash ^ entry.kind()).wrapping_add(1).wrapping_mul(0x9e37_79b1);
        }
        hash = (hash ^ query.targets().count() as u32).wrapping_mul(0x9e37_79b1);
        let bits = 64 * shmem::area().failure_hints.len();
        Self(((hash >> 16) as usize % bits) as u16)
    }

    /// The bit stays set until a restart, which costs other statements with this hint a lookup.
    fn note_failure(self) {
        let Self(bit) = self;
        shmem::area().failure_hints[usize::from(bit / 64)].fetch_or(1 << (bit % 64), Relaxed);
    }

    fn may_have_failed(self) -> bool {
        let Self(bit) = self;
        shmem::area().failure_hints[usize::from(bit / 64)].load(Relaxed) & (1 << (bit % 64)) != 0
    }
}

/// Whether the current role's statement has failed under qjoin's plan. For most statements this takes no lock.
pub fn has_failed(query: Query, text: Option<&CStr>) -> bool {
    if !Hint::of(query).may_have_failed() {
        return false;
    }
    let record = Entry::of(query, text).record();
    record.is_some_and(|record| matches!(record.state, State::Failed(_)))
}

/// The place of one role's statement in the store, whatever its values are. It may be empty.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub key: Key,
    hint: Hint,
}

impl Entry {
    pub fn of(query: Query, text: Option<&CStr>) -> Self {
        let key = Key {
            database: current_database().to_u32(),
            role: current_role().to_u32(),
            fingerprint: query.fingerprint(text).key.to_le_bytes(),
        };
        Self { key, hint: Hint::of(query) }
    }

    pub fn for_current_role(mut self) -> Self {
        self.key.role = current_role().to_u32();
        self
    }

    /// What the statement's cached plans are known by, whichever role has made them.
    pub fn expiry(self) -> Expiry {
        expiry_of(&self.key)
    }

    pub fn record(self) -> Option<Record> {
        table().record(&self.key)
    }

    /// Puts the statement into the store, unless it is there.
    pub fn create(self, text: &[u8], query_id: i64) {
        let is_kept = (1..=MOST_TEXT).contains(&text.len());
        let mut search_path = guc::setting(c"search_path");
        if search_path.len() > MOST_TEXT {
            search_path.clear();
        }
        let label = Label {
            query: if is_kept { Some(text.to_vec()) } else { None },
            search_path,
            query_id,
            hint: self.hint,
        };
        let now = current_timestamp();
        insert(&Row { key: self.key, label, record: Record::new(now) }, now);
    }

    /// Tells the statement's record of an event, and logs a change of its plan. Returns a turn of trials if
    /// the record grants one. Does nothing for a statement that is not in the store.
    ///
    /// It reads no catalog, so it may be called while an error is on its way.
    pub fn report(self, event: &Event, query_id: i64) -> Option<Turn> {
        if let Event::Failed(_) = event {
            self.hint.note_failure();
            self.expiry().expire_in_this_session();
        }
        let now = current_timestamp();
        let worth = |record: &Record| worth(record, now);
        let answer =
            table().change(&self.key, &worth, |record| record.report(event.clone(), now))?;

        if let Some(change) = &answer.change {
            match change.reason {
                Reason::Failed(_) => self.expiry().expire_in_all_sessions(),
                Reason::WonTrials | Reason::UsualPlanWon => {
                    stats::record(stats::Event::Adopted, Duration::ZERO);
                }
                _ => {}
            }
            let previous_plan = change.previous_plan.as_deref();
            log_change(&self.key, query_id, previous_plan, answer.plan.as_deref(), change.reason);
        }
        answer.turn
    }
}

fn insert(row: &Row, now: Timestamp) {
    if let State::Failed(_) = row.record.state {
        row.label.hint.note_failure();
    }
    table().insert(row, &|record| worth(record, now));
}

/// A statement's `id` in `qjoin.statements`. It is the same after a restart, and never negative.
pub fn id_of(key: &Key) -> i64 {
    let bytes = [&key.database.to_le_bytes()[..], &key.role.to_le_bytes(), &key.fingerprint];
    (xxh3_64(&bytes.concat()) >> 1) as i64
}

fn expiry_of(key: &Key) -> Expiry {
    Expiry::new(u128::from_le_bytes(key.fingerprint) as u32)
}

/// The time that a statement has run is what qjoin could save on it, or has. The result is a logarithm.
fn worth(record: &Record, now: Timestamp) -> f64 {
    let time = record.totals.time;
    let seconds = match record.state {
        State::Usual => time.as_secs_f64(),
        State::Remembered(_) | State::Contested(..) => time.as_secs_f64() * WORTH_OF_A_LESSON,
        State::Failed(_) => WORTH_OF_A_FAILURE.max(time).as_secs_f64() * WORTH_OF_A_LESSON,
    };
    let idle = (now - record.totals.last_run_at) as f64;
    (seconds + 1e-6).log2() - idle / HALF_LIFE
}

/// Writes the one line that each change of a statement's plan gets.
fn log_change(key: &Key, query_id: i64, before: Option<&[u8]>, after: Option<&[u8]>, why: Reason) {
    let quoted = |plan: Option<&[u8]>| match plan {
        Some(plan) => [b"\"", plan, b"\""].concat(),
        None => b"the planner's own".to_vec(),
    };
    let id = id_of(key);
    let head = format!("qjoin changed the plan of statement {id} (queryid {query_id}) from ");
    let tail = format!(", because {why}");
    let parts = [head.as_bytes(), &quoted(before), b" to ", &quoted(after), tail.as_bytes()];
    log_to_server(&parts.concat());
}

/// The statements of the current database.
pub fn list() -> Vec<Row> {
    let database = current_database().to_u32();
    table().rows(|key| key.database == database)
}

/// The current database's statement with this id.
pub fn find(id: i64) -> Option<Row> {
    let database = current_database().to_u32();
    table().rows(|key| key.database == database && id_of(key) == id).pop()
}

/// Removes a statement of the current database, so that its next run starts afresh.
pub fn forget(row: &Row) {
    table().remove(&row.key);
    if let State::Failed(_) = row.record.state {
        // Sessions have cached stock's plan for it.
        expiry_of(&row.key).expire_in_all_sessions();
    }
    if let State::Failed(_) | State::Remembered(_) = row.record.state {
        let usual_plan = row.record.planned.text();
        log_change(&row.key, row.label.query_id, row.record.plan(), usual_plan, Reason::Forgotten);
    }
}
