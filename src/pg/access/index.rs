//! Finds rows through the first column of a B-tree.

use crate::pg::access::harmless::{is_pinned, is_plain_type};
use crate::pg::access::heap::{Key, Reader};
use crate::pg::access::source::Source;
use crate::pg::catalog::lookups::{get_commutator, get_opcode};
use crate::pg::nodes::parse::{Var, View};
use crate::pg::nodes::planner::{Clause, Index, Rel};
use crate::pg::utils::host::{buffer_usage, check_for_interrupts};
use crate::pg::version;
use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, BlockNumber, InvalidOid, OffsetNumber, Oid, ScanKeyEntryInitialize};
use std::ptr::null_mut;

/// The most entries that one search counts.
const MAX_ENTRIES: usize = 1000;

/// `column <operator> value`.
#[derive(Clone, Copy)]
pub struct Bound {
    comparison: Equality,
    pub(in crate::pg) value: pg_sys::Datum,
}

/// `column = <a key>`, for keys that are not known yet.
#[derive(Clone, Copy)]
pub struct Equality {
    rel: Rel,
    column: i16,
    pub(in crate::pg) operator: Oid,
    pub(in crate::pg) collation: Oid,
    /// Of the column and of a key, before any relabelling.
    pub(in crate::pg) types: [Oid; 2],
}

/// What a search has found. Some of the entries' rows have been read into the reader's tally.
pub struct Found {
    pub entries: usize,
    pub entries_read: usize,
    /// There are no more entries.
    pub is_complete: bool,
}

impl Equality {
    /// The clause as seen from the operand that is a column of `rel`, if it is built in throughout.
    pub fn new(clause: Clause, rel: Rel) -> Option<Self> {
        let View::OpExpr(call) = clause.expr().view() else { return None };
        let operands = clause.operands_from(rel)?;
        let is_on_left = call.args().next() == Some(operands[0]);
        let operator = if is_on_left { call.opno() } else { get_commutator(call.opno()) };
        let column = operands[0].as_var()?.number();
        let is_plain = operator != InvalidOid
            && is_pinned(operator)
            && operands.iter().all(|side| is_plain_type(side.type_id()));
        let types = operands.map(|side| side.as_var().map_or(side, Var::node).type_id());
        let collation = call.inputcollid();
        (is_plain && column > 0).then_some(Self { rel, column, operator, collation, types })
    }

    /// `None` for NULL, which equals nothing.
    pub(in crate::pg) fn to(self, key: Key) -> Option<Bound> {
        assert!(key.type_id == self.types[1], "a key is of another type than its operand");
        Some(Bound { comparison: self, value: key.value? })
    }
}

impl Bound {
    /// The filter, if it compares a column of `rel` with a constant.
    pub fn new(filter: Clause, rel: Rel) -> Option<Self> {
        let View::Const(constant) = filter.operands_from(rel)?[1].view() else { return None };
        Some(Self { comparison: Equality::new(filter, rel)?, value: constant.value()? })
    }

    pub fn column(&self) -> i16 {
        self.comparison.column
    }

    /// Whether an index of this leaf of its relation can search by it.
    fn fits(&self, leaf: Rel, index: Index) -> bool {
        let Equality { rel, column, operator, collation, .. } = self.comparison;
        // SAFETY: the index is live, and has at least one column.
        unsafe {
            let index = &*index.0;
            index.relam == pg_sys::BTREE_AM_OID
                && !index.hypothetical
                && index.indpred.is_null()
                && *index.indexkeys == i32::from(rel.same_column(column, leaf))
                && is_pinned(*index.opfamily)
                && [InvalidOid, collation].contains(&*index.indexcollations)
                && pg_sys::get_op_opfamily_strategy(operator, *index.opfamily) != 0
        }
    }

    /// As `ExecIndexBuildScanKeys` makes it, for an index that it fits.
    fn scan_key(&self, index: Index) -> pg_sys::ScanKeyData {
        let (Equality { operator, collation, .. }, value) = (self.comparison, self.value);
        let (mut key, function) = (pg_sys::ScanKeyData::default(), get_opcode(operator));
        let (mut left, mut right) = (InvalidOid, InvalidOid);
        // SAFETY: the operator is in the first column's family, and the out-parameters are live.
        unsafe {
            let strategy = pg_sys::get_op_opfamily_strategy(operator, *(*index.0).opfamily) as u16;
            pg_sys::op_input_types(operator, &mut left, &mut right);
            ScanKeyEntryInitialize(&mut key, 0, 1, strategy, right, collation, function, value);
        }
        key
    }
}

impl Source {
    fn index_for(&self, leaf: Rel, bound: &Bound) -> Option<Index> {
        leaf.indexes().find(|&index| bound.comparison.rel == self.rel() && bound.fits(leaf, index))
    }

    /// The pages that a search by `bound` reads to reach its entries, if every leaf has an index.
    pub fn pages_to_search(&self, bound: &Bound) -> Option<usize> {
        self.leaves().iter().map(|&leaf| Some(descent(self.index_for(leaf, bound)?))).sum()
    }
}

/// From the root to a leaf.
fn descent(index: Index) -> usize {
    index.height().max(0) as usize + 1
}

impl Reader<'_> {
    /// Counts the entries within `bounds`, which are on one column, and reads the rows of some on
    /// up to `pages` pages. `None` if there is no such index, or the allowance runs out.
    pub fn search(&mut self, bounds: &[Bound], pages: usize) -> Option<Found> {
        let mut entries: Vec<(usize, BlockNumber, OffsetNumber)> = Vec::new();
        let mut is_complete = true;
        for (leaf, &rel) in self.source.leaves().iter().enumerate() {
            let index = self.source.index_for(rel, bounds.first()?)?;
            let own = bounds.iter().filter(|bound| bound.comparison.rel == self.source.rel());
            let fitting = own.filter(|bound| bound.fits(rel, index));
            let mut keys: Vec<_> = fitting.map(|bound| bound.scan_key(index)).collect();
            is_complete &= self.scan(leaf, index, &mut keys, &mut entries)?;
        }

        entries.sort_unstable();
        let by_page: Vec<_> = entries.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).collect();
        let pages = pages.min(*self.allowance).min(by_page.len());
        let mut entries_read = 0;
        for step in 0..pages {
            let on_page = by_page[step * by_page.len() / pages];
            let (leaf, block, _) = on_page[0];
            let offsets: Vec<_> = on_page.iter().map(|&(_, _, offset)| offset).collect();
            self.read_rows(leaf, block, Some(&offsets))?;
            entries_read += offsets.len();
        }
        Some(Found { entries: entries.len(), entries_read, is_complete })
    }

    /// Adds one leaf's entries, and says whether that was all of them.
    fn scan(
        &mut self,
        leaf: usize,
        index: Index,
        keys: &mut [pg_sys::ScanKeyData],
        entries: &mut Vec<(usize, BlockNumber, OffsetNumber)>,
    ) -> Option<bool> {
        check_for_interrupts();
        let after_descent = self.allowance.checked_sub(descent(index))?;
        *self.allowance = after_descent;
        let table = self.table(leaf)?.relation;
        // SAFETY: the planner holds the index's lock. A snapshot that is not MVCC takes no predicate
        // locks, and no row is fetched under it.
        unsafe {
            let relation = pg_sys::index_open((*index.0).indexoid, pg_sys::NoLock as i32);
            let count = keys.len() as i32;
            let scan = version::begin_index_scan([table, relation], count);
            // Dead entries would otherwise be passed over unseen, on any number of pages.
            (*scan).ignore_killed_tuples = false;
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, null_mut(), 0);

            let mut pages_before = None;
            let is_complete = loop {
                let found =
                    pg_sys::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection);
                // Leaves after the first count as the buffer manager counts them.
                let further = pages_touched() - *pages_before.get_or_insert(pages_touched());
                *self.allowance = after_descent.saturating_sub(further);
                let Some(&found) = found.as_ref() else { break true };
                if entries.len() >= MAX_ENTRIES || *self.allowance == 0 {
                    break false;
                }
                let (block, offset) = item_pointer_get_both(found);
                entries.push((leaf, block, offset));
            };
            pg_sys::index_endscan(scan);
            Some(is_complete)
        }
    }
}

fn pages_touched() -> usize {
    let usage = buffer_usage();
    (usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read)
        as usize
}
