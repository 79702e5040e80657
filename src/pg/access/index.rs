//! Finds rows through the first column of a B-tree.

use super::harmless::{is_pinned, is_plain_type};
use super::heap::{Key, Reader};
use super::source::Source;
use crate::pg::nodes::{Clause, Expr, Index, Rel};
use crate::pg::utils::host::Backend;
use crate::pg::version;
use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, BlockNumber, NodeTag, OffsetNumber, Oid};
use qjoin_core::Host;

/// The most entries that one search counts.
const MAX_ENTRIES: usize = 1000;

/// `column <operator> value`.
#[derive(Clone, Copy)]
pub struct Bound {
    pub column: i16,
    pub(in crate::pg) operator: Oid,
    pub(in crate::pg) collation: Oid,
    pub(in crate::pg) value: pg_sys::Datum,
}

/// `column = <a key>`, for keys that are not known yet.
#[derive(Clone, Copy)]
pub struct Equality {
    pub column: i16,
    operator: Oid,
    collation: Oid,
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
        let operands = clause.operands()?;
        let side = operands
            .iter()
            .position(|side| side.as_var().is_some_and(|var| var.relid() == rel.relid()))?;
        // SAFETY: a clause with operands is an OpExpr.
        let (operator, collation, types) = unsafe {
            let call = &*clause.expr().0.cast::<pg_sys::OpExpr>();
            let operator = if side == 0 { call.opno } else { pg_sys::get_commutator(call.opno) };
            (operator, call.inputcollid, operands.map(|side| pg_sys::exprType(side.0)))
        };
        let column = operands[side].as_var()?.number();
        let is_plain = operator != pg_sys::InvalidOid
            && is_pinned(operator)
            && types.into_iter().all(is_plain_type);
        (is_plain && column > 0).then_some(Self { column, operator, collation })
    }

    /// `None` for NULL, which equals nothing.
    pub fn to(self, key: Key) -> Option<Bound> {
        let Self { column, operator, collation } = self;
        Some(Bound { column, operator, collation, value: key.0? })
    }
}

impl Bound {
    /// The filter, if it compares a column of `rel` with a constant.
    pub fn new(filter: Clause, rel: Rel) -> Option<Self> {
        let is_constant = |expr: &Expr| expr.tag() == NodeTag::T_Const;
        let constant = filter.operands()?.into_iter().find(is_constant)?;
        // SAFETY: the cast follows the tag.
        let constant = unsafe { &*constant.0.cast::<pg_sys::Const>() };
        Equality::new(filter, rel)?.to(Key((!constant.constisnull).then_some(constant.constvalue)))
    }

    /// Whether the index can search by it. `column` is the index's table's number for the column.
    fn fits(&self, index: Index, column: i16) -> bool {
        // SAFETY: the index is live, and has at least one column.
        unsafe {
            let index = &*index.0;
            let collation = *index.indexcollations;
            index.relam == pg_sys::BTREE_AM_OID
                && !index.hypothetical
                && index.indpred.is_null()
                && *index.indexkeys == i32::from(column)
                && is_pinned(*index.opfamily)
                && (collation == pg_sys::InvalidOid || collation == self.collation)
                && pg_sys::get_op_opfamily_strategy(self.operator, *index.opfamily) != 0
        }
    }

    /// As `ExecIndexBuildScanKeys` makes it, for an index that it fits.
    fn scan_key(&self, index: Index) -> pg_sys::ScanKeyData {
        let (mut strategy, mut left, mut right) = (0, pg_sys::InvalidOid, pg_sys::InvalidOid);
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: the operator is in the first column's family, and the out-parameters are live.
        unsafe {
            let family = *(*index.0).opfamily;
            pg_sys::get_op_opfamily_properties(
                self.operator,
                family,
                false,
                &mut strategy,
                &mut left,
                &mut right,
            );
            let function = pg_sys::get_opcode(self.operator);
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                1,
                strategy as u16,
                right,
                self.collation,
                function,
                self.value,
            );
        }
        key
    }
}

impl Source {
    fn index_for(&self, leaf: Rel, bound: &Bound) -> Option<Index> {
        let column = self.column_in(leaf, bound.column);
        leaf.indexes().find(|&index| bound.fits(index, column))
    }

    /// The pages that a search by `bound` reads to reach its entries, if every leaf has an index.
    pub fn pages_to_search(&self, bound: &Bound) -> Option<usize> {
        self.leaves.iter().map(|&leaf| Some(descent(self.index_for(leaf, bound)?))).sum()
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
        for (leaf, &rel) in self.source.leaves.iter().enumerate() {
            let index = self.source.index_for(rel, bounds.first()?)?;
            let column = self.source.column_in(rel, bounds[0].column);
            let fitting = bounds.iter().filter(|bound| bound.fits(index, column));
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
        Backend.poll();
        let after_descent = self.allowance.checked_sub(descent(index))?;
        *self.allowance = after_descent;
        let table = self.table(leaf)?.relation;
        // SAFETY: the planner holds the index's lock. A snapshot that is not MVCC takes no predicate
        // locks, and no row is fetched under it.
        unsafe {
            let relation = pg_sys::index_open((*index.0).indexoid, pg_sys::NoLock as i32);
            let scan = version::begin_index_scan(
                table,
                relation,
                &raw mut pg_sys::SnapshotAnyData,
                keys.len() as i32,
            );
            // Dead entries would otherwise be passed over unseen, on any number of pages.
            (*scan).ignore_killed_tuples = false;
            pg_sys::index_rescan(
                scan,
                keys.as_mut_ptr(),
                keys.len() as i32,
                std::ptr::null_mut(),
                0,
            );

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
    // SAFETY: a plain read on the main thread.
    let usage = unsafe { pg_sys::pgBufferUsage };
    (usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read)
        as usize
}
