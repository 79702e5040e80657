//! Finds rows through the first column of a B-tree.
//!
//! A search counts the index entries within some bounds, and then reads a part of their rows, which tells
//! how many of the entries are live and pass the table's filters. Both draw on the reader's allowance of
//! pages.

use crate::pg::access::harmless::{is_pinned, is_plain_type};
use crate::pg::access::heap::{Key, Reader};
use crate::pg::access::source::Source;
use crate::pg::catalog::lookups::{get_commutator, get_opcode};
use crate::pg::nodes::parse::{Expr, View};
use crate::pg::nodes::planner::{Clause, Index, Rel};
use crate::pg::utils::host::{buffer_usage, check_for_interrupts};
use crate::pg::version;
use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, BlockNumber, InvalidOid, OffsetNumber, Oid, ScanDirection};
use std::ptr::null_mut;

/// The most entries that one search counts, which is a few leaf pages of a typical index. Past it, a
/// search only shows that there are at least so many. A lower limit would give an exact count less often,
/// and a higher one would spend planning time and pages on each frequent value.
const MAX_ENTRIES: usize = 1000;

/// `column <operator> value`.
#[derive(Clone, Copy)]
pub struct Bound {
    comparison: Equality,
    pub(in crate::pg) value: pg_sys::Datum,
}

/// `column = <a key>`, for keys that are not known yet. In a [`Bound`] it may have any operator.
#[derive(Clone, Copy)]
pub struct Equality {
    rel: Rel,
    column: i16,
    /// It takes the column on its left.
    pub(in crate::pg) operator: Oid,
    pub(in crate::pg) collation: Oid,
    /// The types before any relabelling.
    pub(in crate::pg) column_type: Oid,
    key_type: Oid,
}

/// What a search has found.
pub struct Found {
    pub entries: usize,
    /// How many of the entries' rows have been read into the reader's tally.
    pub entries_read: usize,
    /// There are no more entries.
    pub is_complete: bool,
}

/// Where the row of an index entry is. Entries sort by the page that holds the row.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    /// A position in `Source::leaves`.
    leaf: usize,
    block: BlockNumber,
    offset: OffsetNumber,
}

impl Entry {
    fn shares_page_with(&self, other: &Self) -> bool {
        self.leaf == other.leaf && self.block == other.block
    }
}

/// The type of an operand. For a relabelled column it is the column's own.
fn type_before_relabelling(operand: Expr) -> Oid {
    match operand.as_var() {
        Some(var) => var.node().type_id(),
        None => operand.type_id(),
    }
}

impl Equality {
    /// The clause as seen from the operand that is a column of `rel`. `None` for a system column, or if
    /// the operator or a type is not built in, since comparing might then run a user's code.
    pub fn new(clause: Clause, rel: Rel) -> Option<Self> {
        let View::OpExpr(call) = clause.expr().view() else {
            return None;
        };
        let [column_side, key_side] = clause.operands_from(rel)?;
        let is_on_left = call.args().next() == Some(column_side);
        let operator = if is_on_left { call.opno() } else { get_commutator(call.opno()) };
        let column = column_side.as_var()?.number();

        let is_plain = operator != InvalidOid
            && is_pinned(operator)
            && is_plain_type(column_side.type_id())
            && is_plain_type(key_side.type_id());
        if !is_plain || column <= 0 {
            return None;
        }
        Some(Self {
            rel,
            column,
            operator,
            collation: call.inputcollid(),
            column_type: type_before_relabelling(column_side),
            key_type: type_before_relabelling(key_side),
        })
    }

    /// The comparison with one key. `None` for NULL, which equals nothing.
    pub(in crate::pg) fn to(self, key: Key) -> Option<Bound> {
        assert!(key.type_id == self.key_type, "a key is of another type than its operand");
        let value = key.value?;
        Some(Bound { comparison: self, value })
    }
}

impl Bound {
    /// The filter, if it compares a column of `rel` with a constant that is not NULL.
    pub fn new(filter: Clause, rel: Rel) -> Option<Self> {
        let [_, other_side] = filter.operands_from(rel)?;
        let View::Const(constant) = other_side.view() else {
            return None;
        };
        let comparison = Equality::new(filter, rel)?;
        let value = constant.value()?;
        Some(Self { comparison, value })
    }

    pub fn column(&self) -> i16 {
        self.comparison.column
    }

    /// Whether an index on a leaf of the bound's relation can search by it. That takes a real B-tree over
    /// all rows, whose first column is the bound's, in a built-in operator family that has the operator.
    fn fits(&self, leaf: Rel, index: Index) -> bool {
        let Equality { rel, column, operator, collation, .. } = self.comparison;
        // SAFETY: the index is live. Its arrays are read once it is known to be a B-tree, and have an
        // element for each of its columns, of which there is at least one.
        unsafe {
            let index = &*index.as_ptr();
            if index.relam != pg_sys::BTREE_AM_OID || index.hypothetical || !index.indpred.is_null()
            {
                return false;
            }
            let first_column = *index.indexkeys;
            let family = *index.opfamily;
            let index_collation = *index.indexcollations;
            first_column == i32::from(rel.same_column(column, leaf))
                && is_pinned(family)
                && (index_collation == InvalidOid || index_collation == collation)
                && pg_sys::get_op_opfamily_strategy(operator, family) != 0
        }
    }

    /// The bound as `ExecIndexBuildScanKeys` would make it, for an index that it fits.
    fn scan_key(&self, index: Index) -> pg_sys::ScanKeyData {
        let Equality { operator, collation, .. } = self.comparison;
        let function = get_opcode(operator);
        let mut left_type = InvalidOid;
        let mut right_type = InvalidOid;
        let mut key = pg_sys::ScanKeyData::default();
        let no_flags = 0;
        let first_column = 1;
        // SAFETY: the operator is in the first column's family, and the out-parameters are live.
        unsafe {
            let family = *(*index.as_ptr()).opfamily;
            let strategy = pg_sys::get_op_opfamily_strategy(operator, family) as u16;
            pg_sys::op_input_types(operator, &mut left_type, &mut right_type);
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                no_flags,
                first_column,
                strategy,
                right_type,
                collation,
                function,
                self.value,
            );
        }
        key
    }
}

impl Source {
    /// The first index of one of its leaves that can search by the bound.
    fn index_for(&self, leaf: Rel, bound: &Bound) -> Option<Index> {
        if bound.comparison.rel != self.rel() {
            return None;
        }
        leaf.indexes().find(|&index| bound.fits(leaf, index))
    }

    /// The pages that a search by `bound` reads to reach its entries, if every leaf has an index for it.
    pub fn pages_to_search(&self, bound: &Bound) -> Option<usize> {
        let mut pages = 0;
        for &leaf in self.leaves() {
            let index = self.index_for(leaf, bound)?;
            pages += descent_pages(index);
        }
        Some(pages)
    }
}

/// The pages from an index's root down to its lowest level. A height that is not known is -1.
fn descent_pages(index: Index) -> usize {
    index.height().max(0) as usize + 1
}

impl Reader<'_> {
    /// Counts the entries within `bounds`, which are on one column, and reads the rows of some on
    /// up to `pages` pages. `None` if there is no such index, or the allowance runs out.
    pub fn search(&mut self, bounds: &[Bound], pages: usize) -> Option<Found> {
        let mut entries = Vec::new();
        let mut is_complete = true;
        for (leaf, &rel) in self.source.leaves().iter().enumerate() {
            // The first bound picks the index, and the others narrow the search if they fit it too.
            let index = self.source.index_for(rel, bounds.first()?)?;
            let mut keys = Vec::new();
            for bound in bounds {
                if bound.comparison.rel == self.source.rel() && bound.fits(rel, index) {
                    keys.push(bound.scan_key(index));
                }
            }
            is_complete &= self.scan(leaf, index, &mut keys, &mut entries)?;
        }

        entries.sort_unstable();
        let entries_read = self.read_entries(&entries, pages)?;
        Some(Found { entries: entries.len(), entries_read, is_complete })
    }

    /// Reads the rows of sorted entries on up to `most_pages` pages, which are spread evenly over all
    /// that the entries point to. Returns how many entries that has covered.
    fn read_entries(&mut self, entries: &[Entry], most_pages: usize) -> Option<usize> {
        let by_page: Vec<&[Entry]> = entries.chunk_by(Entry::shares_page_with).collect();
        let pages = most_pages.min(*self.allowance).min(by_page.len());
        let mut entries_read = 0;
        for step in 0..pages {
            let on_page = by_page[step * by_page.len() / pages];
            let Entry { leaf, block, .. } = on_page[0];
            let offsets: Vec<OffsetNumber> = on_page.iter().map(|entry| entry.offset).collect();
            self.read_rows(leaf, block, Some(&offsets))?;
            entries_read += offsets.len();
        }
        Some(entries_read)
    }

    /// Adds one leaf's entries to `entries`, and says whether that was all of them. `None` if the
    /// allowance does not cover the way down the index, or the table cannot be read.
    fn scan(
        &mut self,
        leaf: usize,
        index: Index,
        keys: &mut [pg_sys::ScanKeyData],
        entries: &mut Vec<Entry>,
    ) -> Option<bool> {
        check_for_interrupts();
        let allowance_after_descent = self.allowance.checked_sub(descent_pages(index))?;
        *self.allowance = allowance_after_descent;
        let table = self.table(leaf)?.relation;
        let key_count = keys.len() as i32;
        // SAFETY: the planner holds the index's lock. A snapshot that is not MVCC takes no predicate
        // locks, and no row is fetched under it.
        unsafe {
            let relation = pg_sys::index_open((*index.as_ptr()).indexoid, pg_sys::NoLock as i32);
            let scan = version::begin_index_scan([table, relation], key_count);
            // Dead entries would otherwise be passed over unseen, on any number of pages.
            (*scan).ignore_killed_tuples = false;
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), key_count, null_mut(), 0);

            // The first fetch makes the descent, which has been paid for. Any pages after that count as
            // the buffer manager counts them.
            let mut tid = pg_sys::index_getnext_tid(scan, ScanDirection::ForwardScanDirection);
            let pages_after_descent = pages_touched();
            while !tid.is_null() && entries.len() < MAX_ENTRIES && *self.allowance > 0 {
                let (block, offset) = item_pointer_get_both(*tid);
                entries.push(Entry { leaf, block, offset });

                tid = pg_sys::index_getnext_tid(scan, ScanDirection::ForwardScanDirection);
                let further_pages = pages_touched() - pages_after_descent;
                *self.allowance = allowance_after_descent.saturating_sub(further_pages);
            }
            let is_complete = tid.is_null();
            pg_sys::index_endscan(scan);
            pg_sys::index_close(relation, pg_sys::NoLock as i32);
            Some(is_complete)
        }
    }
}

/// How many pages this backend has asked the buffer manager for so far.
fn pages_touched() -> usize {
    let usage = buffer_usage();
    let shared = usage.shared_blks_hit + usage.shared_blks_read;
    let local = usage.local_blks_hit + usage.local_blks_read;
    (shared + local) as usize
}
