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

use crate::pg::nodes::Query;
use crate::pg::version;
use names::Text;
use pgrx::pg_sys::{self, NodeTag, RTEKind, RangeTblEntry};
use std::ffi::CStr;
use writer::{Level, Read, Writer, entry_at, items};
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
        // SAFETY: the query is live.
        let shared = unsafe {
            writer.statement(self.as_ptr(), None);
            only_read(self.as_ptr(), writer.source).and_then(key_of_readers)
        };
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
            // SAFETY: the entry is part of the live query, or of a definition made here.
            unsafe {
                keys.extend(key_of_readers(&*entry));
                let Some(definition) = definition(entry) else { continue };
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
        }
        let mut seen = rustc_hash::FxHashSet::default();
        keys.retain(|&key| seen.insert(key));
        keys
    }
}

/// The query behind a view, or the one that the planner will put in a function's place.
unsafe fn definition(entry: *mut RangeTblEntry) -> Option<*mut pg_sys::Query> {
    // SAFETY: the entry is live. Inlining gets a copy, and notes its dependencies in a stand-in.
    unsafe {
        if (*entry).rtekind == RTEKind::RTE_SUBQUERY {
            return Some((*entry).subquery);
        }
        own_function(&*entry)?;
        let mut global = pg_sys::PlannerGlobal::default();
        let mut root = pg_sys::PlannerInfo { glob: &mut global, ..Default::default() };
        let copy = pg_sys::copyObjectImpl(entry.cast()).cast();
        Some(pg_sys::inline_set_returning_function(&mut root, copy))
            .filter(|query| !query.is_null())
    }
}

/// The one function that an entry calls, unless it is built in.
fn own_function(entry: &RangeTblEntry) -> Option<pg_sys::Oid> {
    // SAFETY: the field is a list of calls, and the cast follows the tag.
    unsafe {
        let [call] = items::<pg_sys::RangeTblFunction>(entry.functions).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        ((*call.funcexpr).type_ == NodeTag::T_FuncExpr)
            .then(|| (*call.funcexpr.cast::<pg_sys::FuncExpr>()).funcid)
            .filter(|function| function.to_u32() >= pg_sys::FirstNormalObjectId)
    }
}

fn key_of_readers(entry: &RangeTblEntry) -> Option<u128> {
    let mut text = Text::default();
    // SAFETY: the parser has made the entry.
    if let Some(view) = unsafe { version::view_of(entry) } {
        text.word(b"readers of view");
        text.table(view);
    } else {
        let function = own_function(entry)?;
        text.word(b"readers of function");
        // SAFETY: the function exists, and the result is a string.
        unsafe { text.name(pg_sys::format_procedure_qualified(function)) };
    }
    Some(xxh3_128(&text.0))
}

/// The entry of `SELECT * FROM entry` or `TABLE entry`.
unsafe fn only_read<'a>(raw: *mut pg_sys::Query, source: &[u8]) -> Option<&'a RangeTblEntry> {
    // SAFETY: the query is live, and each cast follows the node's tag.
    unsafe {
        let (query, from) = (&*raw, &*(*raw).jointree);
        let [item] = items::<pg_sys::Node>(from.fromlist).collect::<Vec<_>>()[..] else {
            return None;
        };
        let lists = [query.cteList, query.groupClause, query.distinctClause, query.sortClause];
        let is_from_star = |target: &pg_sys::TargetEntry| {
            let location = pg_sys::exprLocation(target.expr.cast());
            (*target.expr).type_ == NodeTag::T_Var
                && (location < 0 || values::star_at(source, location).is_some())
        };
        let is_bare = query.commandType == pg_sys::CmdType::CMD_SELECT
            && item.type_ == NodeTag::T_RangeTblRef
            && lists
                .iter()
                .chain([&query.rowMarks, &query.groupingSets])
                .all(|list| list.is_null())
            && [from.quals, query.limitCount, query.limitOffset].iter().all(|part| part.is_null())
            && !query.targetList.is_null()
            && items(query.targetList).all(is_from_star);
        let index = || (*std::ptr::from_ref(item).cast::<pg_sys::RangeTblRef>()).rtindex;
        is_bare.then(|| entry_at(raw, index()))
    }
}
