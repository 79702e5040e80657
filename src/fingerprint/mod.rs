//! The key of a pin: a hash of an analysed statement that leaves out its values.
//!
//! PostgreSQL's query identifier will not do, since it is made of OIDs and tells `= 5` from `= $1`.
//! This one is made of names, so it is the same after a restore into another version. Keys are
//! stored, so a change to what goes into them needs a new format: see `pins::FORMAT`.

mod headings;
mod names;
mod v1;
mod values;
mod writer;

use crate::pg::catalog::lookups::{format_procedure_qualified, is_built_in};
use crate::pg::nodes::parse::{Expr, Query, RangeEntry, TargetEntry, View};
use crate::pg::nodes::wrapper::{List, only};
use names::Text;
use pgrx::pg_sys::{CmdType, NodeTag, Oid};
use std::ffi::CStr;
use writer::{Level, Read, Writer};
use xxhash_rust::xxh3::xxh3_128;

/// A function can read itself.
const MOST_READS: usize = 64;

pub struct Fingerprint {
    pub key: u128,
    /// The statement is `SELECT * FROM` one view or function, and stands for all that read it.
    pub is_for_readers: bool,
    levels: Vec<Level>,
    reads: Vec<Read>,
}

impl Query {
    /// The query has been rewritten but not yet planned, and `source` is the text it was made from.
    pub fn fingerprint(self, source: Option<&CStr>) -> Fingerprint {
        let mut writer = Writer::default();
        writer.source = source.map_or(&[], CStr::to_bytes);
        writer.statement(self, None);
        let shared = only_read(self, writer.source).and_then(key_of_readers);
        Fingerprint {
            key: shared.unwrap_or_else(|| xxh3_128(&writer.text.0)),
            is_for_readers: shared.is_some(),
            levels: writer.levels,
            reads: writer.reads,
        }
    }
}

impl Fingerprint {
    /// For each view and function that it reads, through others too, the keys of `SELECT * FROM` it
    /// and of its definition. The query must still be as it was.
    pub fn keys_of_what_it_reads(self) -> Vec<u128> {
        let mut writer = Writer::default();
        (writer.levels, writer.reads) = (self.levels, self.reads);
        let mut keys = Vec::new();
        for at in 0..MOST_READS {
            let Some(&Read { entry, level }) = writer.reads.get(at) else { break };
            keys.extend(key_of_readers(entry));
            let inlined = || own_function(entry).and_then(|_| entry.inlined());
            let Some(definition) = entry.subquery().or_else(inlined) else { continue };
            // A stored definition no longer shows where it had a `*`.
            for as_star in [None, Some(definition)] {
                let known = writer.reads.len();
                writer.as_star = as_star;
                writer.statement(definition, Some(level));
                keys.push(xxh3_128(&std::mem::take(&mut writer.text).0));
                if as_star.is_some() {
                    writer.reads.truncate(known);
                }
            }
        }
        let mut seen = rustc_hash::FxHashSet::default();
        keys.retain(|&key| seen.insert(key));
        keys
    }
}

/// The one function that an entry calls, unless it is built in.
fn own_function(entry: RangeEntry) -> Option<Oid> {
    Some(entry.only_call()?.funcid()).filter(|&function| !is_built_in(function))
}

fn key_of_readers(entry: RangeEntry) -> Option<u128> {
    let mut text = Text::default();
    if let Some(view) = entry.replaced_view() {
        text.word(b"readers of view");
        text.table(view);
    } else {
        text.word(b"readers of function");
        text.name(&format_procedure_qualified(own_function(entry)?));
    }
    Some(xxh3_128(&text.0))
}

/// The entry of `SELECT * FROM entry` or `TABLE entry`.
fn only_read(query: Query, source: &[u8]) -> Option<RangeEntry> {
    let View::RangeTblRef(item) = only(query.join_tree().items())?.view() else { return None };
    let is_from_star = |expr: Expr| {
        expr.tag() == NodeTag::T_Var
            && (expr.location() < 0 || values::star_at(source, expr.location()).is_some())
    };
    let is_bare = query.command() == CmdType::CMD_SELECT
        && [query.grouping(), query.distinct(), query.order()].iter().all(List::is_empty)
        && query.ctes().len() + query.row_marks().len() + query.grouping_sets().len() == 0
        && [query.join_tree().quals(), query.limit(), query.offset()] == [None; 3]
        && !query.targets().is_empty()
        && query.targets().map(TargetEntry::expr).all(is_from_star);
    is_bare.then(|| query.entry(item.relid()))
}
