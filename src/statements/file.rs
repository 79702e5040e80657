//! Carries the store over a clean restart. The file is gone while the server runs, so neither a
//! backup nor a crash brings back an old one.

use crate::pg::utils::host::current_timestamp;
use crate::pg::utils::shmem;
use crate::pg::utils::unwind::log;
use crate::statements::counters::Counters;
use crate::statements::{copy_all, renew_hints, worth};
use pgrx::pg_sys::LOG;
use qjoin_core::table::{COUNTERS, Key, Slot};
use rustc_hash::FxHashSet;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// In the data directory.
const PATH: &str = "pg_stat/qjoin.stat";
/// It seeds the checksum, so a file of another format fails that.
const FORMAT: u64 = 2;

type Saved = Vec<(Key, [u64; COUNTERS], Vec<u8>)>;

pub fn save() {
    let counts = |slot: &Slot| slot.counters.each_ref().map(|counter| counter.load(Relaxed));
    let databases = existing_databases();
    let mut saved = Saved::new();
    for (slot, record) in copy_all() {
        if databases.contains(&Counters(&slot).database().to_u32()) {
            saved.push((slot.key, counts(&slot), record));
        }
    }
    let Ok(body) = postcard::to_allocvec(&saved) else { return };
    let checksum = xxh3_64_with_seed(&body, FORMAT).to_le_bytes();
    if let Err(error) = fs::write(PATH, [&checksum[..], &body].concat()) {
        log(LOG, &format!("qjoin could not write file \"{PATH}\": {error}"));
    }
}

/// The OIDs of the databases that have a folder. The text of a dropped one must not stay on disk, and the
/// postmaster, which saves the store, cannot read the catalogs.
fn existing_databases() -> FxHashSet<u32> {
    let inside = |folder: PathBuf| {
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    // A tablespace has a folder for each major version, and in that one for each database.
    let in_tablespaces = inside("pg_tblspc".into()).flat_map(inside).flat_map(inside);
    let folders = inside("base".into()).chain(in_tablespaces);
    folders.filter_map(|folder| folder.file_name()?.to_str()?.parse().ok()).collect()
}

pub fn load() {
    let saved = match fs::read(PATH) {
        Err(error) if error.kind() == ErrorKind::NotFound => return,
        Err(error) => Err(error.to_string()),
        Ok(bytes) => decode(&bytes).ok_or_else(|| "it is damaged, or of another version".into()),
    };
    // If it stays, the next clean shutdown replaces it.
    let _ = fs::remove_file(PATH);
    let saved = saved.unwrap_or_else(|problem| {
        log(LOG, &format!("qjoin has dropped the unreadable file \"{PATH}\": {problem}"));
        Vec::new()
    });
    let now = current_timestamp();
    shmem::change_table(|table| {
        for (key, counts, record) in saved {
            let slot = table.put(&key, &record, |slot| worth(slot, now))?;
            slot.counters.iter().zip(counts).for_each(|(own, count)| own.store(count, Relaxed));
        }
        renew_hints(table);
        Some(())
    });
}

fn decode(bytes: &[u8]) -> Option<Saved> {
    let (checksum, body) = bytes.split_first_chunk()?;
    (u64::from_le_bytes(*checksum) == xxh3_64_with_seed(body, FORMAT)).then_some(())?;
    postcard::from_bytes(body).ok()
}
