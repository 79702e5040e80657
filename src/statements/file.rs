//! Carries the store over a clean restart. The file is gone while the server runs, so neither a
//! backup nor a crash brings back an old one.

use crate::pg::utils::host::current_timestamp;
use crate::pg::utils::unwind::log;
use crate::statements::{Row, insert, table};
use pgrx::pg_sys::LOG;
use rustc_hash::FxHashSet;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// In the data directory.
const PATH: &str = "pg_stat/qjoin.stat";
/// It seeds the checksum, so a file of another format fails that.
const FORMAT: u64 = 3;

/// Writes a checksum, and then all rows.
pub fn save() {
    let databases = existing_databases();
    let rows = table().rows(|key| databases.contains(&key.database));
    let Ok(body) = postcard::to_allocvec(&rows) else { return };
    let checksum = xxh3_64_with_seed(&body, FORMAT).to_le_bytes();
    if let Err(error) = fs::write(PATH, [&checksum[..], &body].concat()) {
        log(LOG, &format!("qjoin could not write file \"{PATH}\": {error}"));
    }
}

/// The OIDs of the databases that have a folder. The text of a dropped one must not stay on disk, and the
/// postmaster, which saves the store, cannot read the catalogs.
fn existing_databases() -> FxHashSet<u32> {
    let inside = |folder: PathBuf| {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.map(|entry| entry.path())
    };
    // A tablespace has a folder for each major version, and in that one for each database.
    let in_tablespaces = inside("pg_tblspc".into()).flat_map(inside).flat_map(inside);
    let folders = inside("base".into()).chain(in_tablespaces);
    folders.filter_map(|folder| folder.file_name()?.to_str()?.parse().ok()).collect()
}

pub fn load() {
    let rows = match fs::read(PATH) {
        Ok(bytes) => decode(&bytes).ok_or_else(|| "it is damaged, or of another version".into()),
        Err(error) if error.kind() == ErrorKind::NotFound => return,
        Err(error) => Err(error.to_string()),
    };
    // If it stays, the next clean shutdown replaces it.
    let _ = fs::remove_file(PATH);

    let now = current_timestamp();
    match rows {
        Ok(rows) => rows.iter().for_each(|row| insert(row, now)),
        Err(problem) => {
            log(LOG, &format!("qjoin has dropped the unreadable file \"{PATH}\": {problem}"));
        }
    }
}

fn decode(bytes: &[u8]) -> Option<Vec<Row>> {
    let (checksum, body) = bytes.split_first_chunk()?;
    if u64::from_le_bytes(*checksum) != xxh3_64_with_seed(body, FORMAT) {
        return None;
    }
    postcard::from_bytes(body).ok()
}
