//! The key of a pin: a hash of an analysed statement that leaves out its values.
//!
//! PostgreSQL's query identifier will not do, since it is made of OIDs and tells `= 5` from `= $1`.
//! This one is made of names, so it is the same after a restore into another version. Keys are
//! stored, so a change to what goes into them needs a new format: see `pins::FORMAT`.

mod headings;
mod lists;
mod names;
mod readers;
mod v1;
mod values;
mod writer;

use crate::pg::nodes::parse::Query;
use readers::{definition_of, key_of_readers, only_entry_read};
use rustc_hash::FxHashSet;
use std::ffi::CStr;
use writer::{Level, Read, Writer};

/// The most views and functions of one statement that are looked at. A function can read itself, so
/// there must be a limit. It is meant to be more than any ordinary statement reads.
const MOST_READS: usize = 64;

pub struct Fingerprint {
    pub key: u128,
    /// The statement is `SELECT * FROM` one view or function, and stands for all that read it.
    pub is_for_readers: bool,
    /// What the writer has met, kept for `keys_of_what_it_reads`.
    levels: Vec<Level>,
    reads: Vec<Read>,
}

impl Query {
    /// Computes the statement's key. The query must have been rewritten but not yet planned, and
    /// `source` is the text that it was made from.
    pub fn fingerprint(self, source: Option<&CStr>) -> Fingerprint {
        let source = source.map(CStr::to_bytes).unwrap_or_default();
        let mut writer = Writer::default();
        writer.source = source;
        writer.statement(self, None);

        let readers_key = only_entry_read(self, source).and_then(key_of_readers);
        Fingerprint {
            key: readers_key.unwrap_or_else(|| writer.text.key()),
            is_for_readers: readers_key.is_some(),
            levels: writer.levels,
            reads: writer.reads,
        }
    }
}

impl Fingerprint {
    /// For each view and function that the statement reads, through others too, the keys of
    /// `SELECT * FROM` it and of its definition. The query must still be as it was.
    pub fn keys_of_what_it_reads(self) -> Vec<u128> {
        let mut writer = Writer::default();
        writer.levels = self.levels;
        writer.reads = self.reads;

        let mut keys = Vec::new();
        // Writing a definition appends what that reads in turn, so the list grows in this loop.
        for index in 0..MOST_READS {
            let Some(&Read { entry, level }) = writer.reads.get(index) else { break };
            if let Some(key) = key_of_readers(entry) {
                keys.push(key);
            }
            let Some(definition) = definition_of(entry) else { continue };

            writer.as_star = None;
            writer.statement(definition, Some(level));
            keys.push(std::mem::take(&mut writer.text).key());

            // A stored definition no longer shows where it had a `*`, so it gets a second key as
            // if its select list were one. What it reads is on the list already.
            let known_reads = writer.reads.len();
            writer.as_star = Some(definition);
            writer.statement(definition, Some(level));
            keys.push(std::mem::take(&mut writer.text).key());
            writer.reads.truncate(known_reads);
        }

        // Keep the first of each key.
        let mut seen = FxHashSet::default();
        keys.retain(|&key| seen.insert(key));
        keys
    }
}
