//! Runs filters on the visible rows of single pages.

use crate::pg::access::harmless::columns_if_harmless;
use crate::pg::access::page::Page;
use crate::pg::access::source::Source;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Purpose;
use crate::pg::nodes::planner::{Clause, Rel};
use crate::pg::nodes::wrapper::{copy_node, make_list};
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::version;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, BlockNumber, Datum, HeapTupleData, OffsetNumber};
use std::ptr::null_mut;

// pgrx has no binding for this.
unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, is_by_value: bool, length: std::ffi::c_int) -> Datum;
}

/// The most rows whose keys are kept. A table's joins are probed only if all its keys are known, with a lookup
/// for each. So a higher limit would make planning slower, and a lower one would correct fewer joins.
pub const MAX_KEYS: usize = 256;

/// A copy of one column's value, which lives until planning ends.
#[derive(Clone, Copy)]
pub struct Key {
    pub(super) type_id: pg_sys::Oid,
    /// `None` is NULL.
    pub(super) value: Option<Datum>,
}

/// What has been read so far.
#[derive(Default)]
pub struct Tally {
    pub visible: usize,
    /// Visible rows that were not tested, because a value lies in the TOAST table.
    pub untested: usize,
    /// For each filter, the rows that passed it and all before it.
    pub passed: Vec<usize>,
    /// For the first `MAX_KEYS` rows that passed all, their key columns.
    pub keys: Vec<Vec<Key>>,
}

impl Tally {
    fn new(filter_count: usize) -> Self {
        Self { passed: vec![0; filter_count], ..Self::default() }
    }

    pub fn tested(&self) -> usize {
        self.visible - self.untested
    }

    /// The tested rows, and then those that passed each filter.
    pub fn stages(&self) -> impl Iterator<Item = usize> {
        std::iter::once(self.tested()).chain(self.passed.iter().copied())
    }

    /// Whether `keys` has those of every row that was read and passes the filters.
    pub fn has_all_keys(&self) -> bool {
        self.untested == 0 && Some(self.keys.len()) == self.stages().last()
    }
}

/// An open table that holds rows.
pub(super) struct Table {
    pub relation: pg_sys::Relation,
    /// It keeps `relation` open.
    _open: OpenTable,
    /// The planner's count of pages is made up for a table that was never vacuumed.
    blocks: BlockNumber,
    /// Its numbers for `Reader::columns`.
    columns: Vec<i16>,
}

/// Reads pages of a source, and counts their rows in its tally.
pub struct Reader<'a> {
    pub(super) source: &'a Source,
    pub tally: Tally,
    /// How many more pages it may read.
    pub(super) allowance: &'a mut usize,
    /// The columns that the filters and the keys need, by their numbers in the source's own relation.
    columns: &'a [i16],
    key_columns: &'a [i16],
    /// One for each of the source's leaves, which is opened when it is first read.
    tables: Vec<Option<Table>>,
    filters: Vec<*mut pg_sys::ExprState>,
    /// Its scan slot has the columns of the source's own relation, whichever leaf a row comes from.
    context: *mut pg_sys::ExprContext,
    pub(super) snapshot: pg_sys::SnapshotData,
}

impl Source {
    /// Runs `work` with a reader, or returns `None` if that raises an error. The caller has checked
    /// that the columns of the filters and the keys may be read.
    pub fn read<T>(
        &self,
        filters: &[Clause],
        key_columns: &[i16],
        allowance: &mut usize,
        work: impl FnOnce(&mut Reader) -> Option<T>,
    ) -> Option<T> {
        let mut columns = key_columns.to_vec();
        for filter in filters {
            columns.extend(columns_if_harmless(filter.expr())?);
        }
        columns.sort_unstable();
        columns.dedup();
        // A rollback goes through all the checks that the transaction has deferred, which can be millions. So
        // the attempt is kept, and the reader closes what it has opened.
        let result = attempt::run(Purpose::Asked, None, true, || {
            let context = self.filter_context(&columns);
            let snapshot = snapshot_with_own_changes();
            let mut reader = Reader {
                source: self,
                tally: Tally::new(filters.len()),
                allowance,
                columns: &columns,
                key_columns,
                tables: self.leaves().iter().map(|_| None).collect(),
                filters: filters.iter().map(|&filter| compile(filter)).collect(),
                context,
                snapshot,
            };
            let result = work(&mut reader);
            drop(reader);
            // SAFETY: only the reader has used the context.
            unsafe { pg_sys::FreeExprContext(context, true) };
            result
        });
        result.ok().flatten()
    }

    /// A context in which to run filters. Its scan slot holds a row of NULLs, of which the reader fills in
    /// `columns`.
    fn filter_context(&self, columns: &[i16]) -> *mut pg_sys::ExprContext {
        // SAFETY: the planner holds the table's lock, and the executor checks the types of the filters' columns.
        unsafe {
            let context = pg_sys::CreateStandaloneExprContext();
            let descriptor = OpenTable::new(self.rel()).copy_of_columns();
            let column_count = (*descriptor).natts;
            for &column in columns {
                assert!((1..=column_count).contains(&column.into()));
            }
            let slot =
                pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            (*context).ecxt_scantuple = slot;
            (*slot).tts_isnull.write_bytes(1, column_count as usize);
            pg_sys::ExecStoreVirtualTuple(slot);
            context
        }
    }
}

/// A copy of the active snapshot that also sees all that this transaction has written. A function's own changes
/// are newer than the snapshot of the statement that called it.
fn snapshot_with_own_changes() -> pg_sys::SnapshotData {
    // SAFETY: rows are read only while a snapshot is active, and that one outlives its copy.
    unsafe {
        let mut snapshot = *pg_sys::GetActiveSnapshot();
        snapshot.curcid = pg_sys::GetCurrentCommandId(false).saturating_add(1);
        snapshot
    }
}

/// A table that the planner has locked. It is closed when this is dropped.
struct OpenTable {
    relation: pg_sys::Relation,
}

impl OpenTable {
    fn new(rel: Rel) -> Self {
        // SAFETY: the planner holds the table's lock.
        let relation = unsafe { pg_sys::table_open(rel.entry().table(), pg_sys::NoLock as i32) };
        Self { relation }
    }

    fn copy_of_columns(&self) -> pg_sys::TupleDesc {
        // SAFETY: the table is open.
        unsafe { pg_sys::CreateTupleDescCopy((*self.relation).rd_att) }
    }
}

impl Drop for OpenTable {
    fn drop(&mut self) {
        // After an error, the rollback closes it.
        if !std::thread::panicking() {
            // SAFETY: the table is open, and keeps its lock.
            unsafe { pg_sys::table_close(self.relation, pg_sys::NoLock as i32) }
        }
    }
}

/// Makes a filter ready for `ExecQual`.
fn compile(filter: Clause) -> *mut pg_sys::ExprState {
    // SAFETY: a harmless filter needs no plan state, and only its copy is changed.
    unsafe {
        let copy = copy_node(filter.expr().as_ptr());
        pg_sys::fix_opfuncids(copy);
        pg_sys::ExecInitQual(make_list([copy]), null_mut())
    }
}

impl Reader<'_> {
    pub fn allowance(&self) -> usize {
        *self.allowance
    }

    /// Returns the tally so far, and starts a new one.
    pub fn take_tally(&mut self) -> Tally {
        std::mem::replace(&mut self.tally, Tally::new(self.filters.len()))
    }

    /// One of the source's leaves, opened. `None` if it is not stored as a heap.
    pub(super) fn table(&mut self, leaf: usize) -> Option<&Table> {
        if self.tables[leaf].is_none() {
            self.tables[leaf] = self.open(self.source.leaves()[leaf]);
        }
        self.tables[leaf].as_ref()
    }

    fn open(&self, leaf: Rel) -> Option<Table> {
        let open = OpenTable::new(leaf);
        let relation = open.relation;
        // SAFETY: the table is open.
        let blocks = unsafe {
            if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                return None;
            }
            pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM)
        };
        // A partition may number its columns differently from its parent.
        let parent = self.source.rel();
        let columns = self.columns.iter().map(|&column| parent.same_column(column, leaf)).collect();
        Some(Table { relation, _open: open, blocks, columns })
    }

    /// Reads a page, counted through all the leaves by `Source::pages`. `None` if it cannot. A page that the
    /// planner has only assumed counts as read, with no rows.
    pub fn read_page(&mut self, mut page: u64) -> Option<()> {
        for (leaf, rel) in self.source.leaves().iter().enumerate() {
            let assumed_pages = u64::from(rel.pages());
            if page >= assumed_pages {
                page -= assumed_pages;
                continue;
            }
            let actual_pages = u64::from(self.table(leaf)?.blocks);
            if page >= actual_pages {
                return Some(());
            }
            return self.read_rows(leaf, page as BlockNumber, None);
        }
        None
    }

    /// Reads the rows that an index has at these offsets of a page, or else all the page's rows. `None` if the
    /// allowance is spent, or the leaf is no heap.
    pub(super) fn read_rows(
        &mut self,
        leaf: usize,
        block: BlockNumber,
        offsets: Option<&[OffsetNumber]>,
    ) -> Option<()> {
        check_for_interrupts();
        *self.allowance = self.allowance.checked_sub(1)?;
        let relation = self.table(leaf)?.relation;
        // SAFETY: as in `heapgetpage`, the lock covers the tests of visibility, and the pin keeps
        // the visible rows in place afterwards.
        unsafe {
            let buffer = pg_sys::ReadBuffer(relation, block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let mut page = Page::new((*relation).rd_id, buffer, block, &mut self.snapshot);
            let rows = match offsets {
                Some(offsets) => page.visible_versions(offsets),
                None => page.visible_rows(),
            };
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);

            for mut row in rows {
                self.count_row(leaf, &mut row);
            }
            pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            pg_sys::ReleaseBuffer(buffer);
        }
        Some(())
    }

    /// Runs the filters on a visible row, and adds it to the tally.
    ///
    /// # Safety
    /// The row belongs to the open leaf, and its page is pinned.
    unsafe fn count_row(&mut self, leaf: usize, row: &mut HeapTupleData) {
        let Some(table) = &self.tables[leaf] else {
            return;
        };
        self.tally.visible += 1;
        // SAFETY: the caller's promise. The filters and the keys read only the columns that were stored.
        unsafe {
            if !self.store_in_slot(table, row) {
                self.tally.untested += 1;
                return;
            }
            for (&filter, passed) in self.filters.iter().zip(&mut self.tally.passed) {
                if !pg_sys::ExecQual(filter, self.context) {
                    return;
                }
                *passed += 1;
            }
            if self.tally.keys.len() < MAX_KEYS {
                let keys = self.key_columns.iter().map(|&column| self.copy_key(column)).collect();
                self.tally.keys.push(keys);
            }
        }
    }

    /// Puts the needed columns of a row into the scan slot. Returns false if one of them lies in the TOAST
    /// table, since fetching it would read pages that the allowance does not count.
    ///
    /// # Safety
    /// The row belongs to the table, and its page is pinned.
    unsafe fn store_in_slot(&self, table: &Table, row: &mut HeapTupleData) -> bool {
        // SAFETY: the caller's promise. The slot has room for each of the parent's columns.
        unsafe {
            let slot = &mut *(*self.context).ecxt_scantuple;
            let leaf_descriptor = (*table.relation).rd_att;
            for (&column, &leaf_column) in self.columns.iter().zip(&table.columns) {
                let at = column as usize - 1;
                let is_null = &mut *slot.tts_isnull.add(at);
                let value = pg_sys::heap_getattr(row, leaf_column.into(), leaf_descriptor, is_null);
                let is_varlena = version::attribute(slot.tts_tupleDescriptor, at).attlen == -1;
                if !*is_null && is_varlena && pgrx::varlena::varatt_is_1b_e(value.cast_mut_ptr()) {
                    return false;
                }
                slot.tts_values.add(at).write(value);
            }
        }
        true
    }

    /// Copies a value out of the scan slot, so that it outlasts the pin on its page.
    ///
    /// # Safety
    /// `store_in_slot` has stored this column, and the row's page is still pinned.
    unsafe fn copy_key(&self, column: i16) -> Key {
        let at = column as usize - 1;
        // SAFETY: the caller's promise.
        unsafe {
            let slot = &*(*self.context).ecxt_scantuple;
            let attribute = version::attribute(slot.tts_tupleDescriptor, at);
            let type_id = attribute.atttypid;
            if *slot.tts_isnull.add(at) {
                return Key { type_id, value: None };
            }
            let value = *slot.tts_values.add(at);
            let length = attribute.attlen.into();
            let copy = pg_guard_ffi_boundary(|| datumCopy(value, attribute.attbyval, length));
            Key { type_id, value: Some(copy) }
        }
    }
}
