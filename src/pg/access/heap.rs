//! Runs filters on the visible rows of single pages.

use crate::pg::access::harmless::columns_if_harmless;
use crate::pg::access::source::Source;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Purpose;
use crate::pg::nodes::planner::{Clause, Rel};
use crate::pg::nodes::wrapper::{copy_node, make_list};
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::version;
use pgrx::itemptr::{item_pointer_get_both, item_pointer_set_all};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, BlockNumber, Buffer, Datum, HeapTupleData, OffsetNumber};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn datumCopy(_: Datum, _: bool, _: std::ffi::c_int) -> Datum;
}

/// The most rows whose keys are kept.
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
    pub fn tested(&self) -> usize {
        self.visible - self.untested
    }

    /// The tested rows, and then those that passed each filter.
    pub fn stages(&self) -> impl Iterator<Item = usize> {
        std::iter::once(self.tested()).chain(self.passed.iter().copied())
    }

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

pub struct Reader<'a> {
    pub(super) source: &'a Source,
    pub tally: Tally,
    /// How many more pages it may read.
    pub(super) allowance: &'a mut usize,
    columns: &'a [i16],
    key_columns: &'a [i16],
    tables: Vec<Option<Table>>,
    filters: Vec<*mut pg_sys::ExprState>,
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
            // SAFETY: the planner holds the table's lock, and the executor checks the types of the filters' columns.
            unsafe {
                let context = pg_sys::CreateStandaloneExprContext();
                let row = OpenTable::new(self.rel()).copy_of_columns();
                assert!(columns.iter().all(|&own| (1..=(*row).natts).contains(&own.into())));
                let slot = pg_sys::MakeSingleTupleTableSlot(row, &raw const pg_sys::TTSOpsVirtual);
                (*context).ecxt_scantuple = slot;
                (*slot).tts_isnull.write_bytes(1, (*row).natts as usize);
                pg_sys::ExecStoreVirtualTuple(slot);

                // A function's own changes are newer than the snapshot of the statement that called it.
                let mut snapshot = *pg_sys::GetActiveSnapshot();
                snapshot.curcid = pg_sys::GetCurrentCommandId(false).saturating_add(1);

                let result = work(&mut Reader {
                    source: self,
                    tally: Tally { passed: vec![0; filters.len()], ..Tally::default() },
                    allowance,
                    columns: &columns,
                    key_columns,
                    tables: self.leaves().iter().map(|_| None).collect(),
                    filters: filters.iter().map(|&filter| compile(filter)).collect(),
                    context,
                    snapshot,
                });
                pg_sys::FreeExprContext(context, true);
                result
            }
        });
        result.ok().flatten()
    }
}

/// A table that the planner has locked. It is closed when this is dropped.
struct OpenTable(pg_sys::Relation);

impl OpenTable {
    fn new(rel: Rel) -> Self {
        // SAFETY: the planner holds the table's lock.
        Self(unsafe { pg_sys::table_open(rel.entry().table(), pg_sys::NoLock as i32) })
    }

    fn copy_of_columns(&self) -> pg_sys::TupleDesc {
        // SAFETY: the table is open.
        unsafe { pg_sys::CreateTupleDescCopy((*self.0).rd_att) }
    }
}

impl Drop for OpenTable {
    fn drop(&mut self) {
        // After an error, the rollback closes it.
        if !std::thread::panicking() {
            // SAFETY: the table is open, and keeps its lock.
            unsafe { pg_sys::table_close(self.0, pg_sys::NoLock as i32) }
        }
    }
}

fn compile(filter: Clause) -> *mut pg_sys::ExprState {
    // SAFETY: a harmless filter needs no plan state, and only its copy is changed.
    unsafe {
        let copy = copy_node(filter.expr().0);
        pg_sys::fix_opfuncids(copy);
        pg_sys::ExecInitQual(make_list([copy]), null_mut())
    }
}

impl Reader<'_> {
    pub fn allowance(&self) -> usize {
        *self.allowance
    }

    /// Starts a new one.
    pub fn take_tally(&mut self) -> Tally {
        let fresh = Tally { passed: vec![0; self.filters.len()], ..Tally::default() };
        std::mem::replace(&mut self.tally, fresh)
    }

    /// `None` if the leaf is not stored as a heap.
    pub(super) fn table(&mut self, leaf: usize) -> Option<&Table> {
        if self.tables[leaf].is_none() {
            let rel = self.source.leaves()[leaf];
            let open = OpenTable::new(rel);
            let relation = open.0;
            // SAFETY: the table is open.
            let blocks = unsafe {
                if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                    return None;
                }
                let fork = pg_sys::ForkNumber::MAIN_FORKNUM;
                pg_sys::RelationGetNumberOfBlocksInFork(relation, fork)
            };
            let own_number = |&column: &i16| self.source.rel().same_column(column, rel);
            let columns = self.columns.iter().map(own_number).collect();
            self.tables[leaf] = Some(Table { relation, _open: open, blocks, columns });
        }
        self.tables[leaf].as_ref()
    }

    /// Reads a page, counted through all the leaves by `Source::pages`. `None` if it cannot.
    pub fn read_page(&mut self, mut page: u64) -> Option<()> {
        for (leaf, rel) in self.source.leaves().iter().enumerate() {
            if page < u64::from(rel.pages()) {
                let exists = page < u64::from(self.table(leaf)?.blocks);
                return if exists { self.read_rows(leaf, page as u32, None) } else { Some(()) };
            }
            page -= u64::from(rel.pages());
        }
        None
    }

    /// Reads the rows that an index has at these offsets of a page, or else all the page's rows.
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
            let last_offset = pg_sys::PageGetMaxOffsetNumber(pg_sys::BufferGetPage(buffer));
            let (table, snapshot) = ((*relation).rd_id, &mut self.snapshot);
            let mut page = Page { table, buffer, block, last_offset, snapshot };
            let rows: Vec<_> = match offsets {
                Some(firsts) => firsts.iter().filter_map(|&at| page.visible_version(at)).collect(),
                None => (1..=last_offset).filter_map(|at| page.visible_row(at)).collect(),
            };
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            for mut row in rows {
                self.test(leaf, &mut row);
            }
            pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            pg_sys::ReleaseBuffer(buffer);
        }
        Some(())
    }

    /// # Safety
    /// The row belongs to the open leaf, and its page is pinned.
    unsafe fn test(&mut self, leaf: usize, row: &mut HeapTupleData) {
        let Some(table) = &self.tables[leaf] else { return };
        self.tally.visible += 1;
        // SAFETY: the caller's promise. The slot has room for each of the parent's columns.
        unsafe {
            let slot = &mut *(*self.context).ecxt_scantuple;
            for (&column, &own) in self.columns.iter().zip(&table.columns) {
                let at = column as usize - 1;
                let is_null = &mut *slot.tts_isnull.add(at);
                let value =
                    pg_sys::heap_getattr(row, own.into(), (*table.relation).rd_att, is_null);
                let is_varlena = version::attribute(slot.tts_tupleDescriptor, at).attlen == -1;
                if !*is_null && is_varlena && pgrx::varlena::varatt_is_1b_e(value.cast_mut_ptr()) {
                    self.tally.untested += 1;
                    return;
                }
                slot.tts_values.add(at).write(value);
            }

            let mut has_passed = true;
            for (filter, passed) in self.filters.iter().zip(&mut self.tally.passed) {
                has_passed = has_passed && pg_sys::ExecQual(*filter, self.context);
                *passed += usize::from(has_passed);
            }

            if has_passed && self.tally.keys.len() < MAX_KEYS {
                let copy = |&column: &i16| {
                    let at = column as usize - 1;
                    let attribute = version::attribute(slot.tts_tupleDescriptor, at);
                    let (value, length) = (*slot.tts_values.add(at), attribute.attlen.into());
                    let copy =
                        || pg_guard_ffi_boundary(|| datumCopy(value, attribute.attbyval, length));
                    let value = (!*slot.tts_isnull.add(at)).then(copy);
                    Key { type_id: attribute.atttypid, value }
                };
                self.tally.keys.push(self.key_columns.iter().map(copy).collect());
            }
        }
    }
}

/// A heap page that is pinned and locked.
struct Page<'a> {
    table: pg_sys::Oid,
    buffer: Buffer,
    block: BlockNumber,
    last_offset: OffsetNumber,
    snapshot: &'a mut pg_sys::SnapshotData,
}

impl Page<'_> {
    fn item(&self, offset: OffsetNumber) -> Option<pg_sys::ItemIdData> {
        (1..=self.last_offset).contains(&offset).then_some(())?;
        // SAFETY: the page is pinned and locked, and has this line pointer.
        Some(unsafe { *pg_sys::PageGetItemId(pg_sys::BufferGetPage(self.buffer), offset) })
    }

    fn row(&self, offset: OffsetNumber) -> Option<HeapTupleData> {
        let item = self.item(offset).filter(|item| item.lp_flags() == pg_sys::LP_NORMAL)?;
        let mut t_self = pg_sys::ItemPointerData::default();
        item_pointer_set_all(&mut t_self, self.block, offset);
        // SAFETY: a normal line pointer leads to a row on its page.
        let data = unsafe { pg_sys::BufferGetPage(self.buffer).add(item.lp_off() as usize) };
        Some(HeapTupleData {
            t_len: item.lp_len(),
            t_self,
            t_tableOid: self.table,
            t_data: data.cast(),
        })
    }

    fn visible_row(&mut self, offset: OffsetNumber) -> Option<HeapTupleData> {
        let mut row = self.row(offset)?;
        // SAFETY: the row is on this page, which is locked.
        unsafe { pg_sys::HeapTupleSatisfiesVisibility(&mut row, self.snapshot, self.buffer) }
            .then_some(row)
    }

    /// `heap_hot_search_buffer`, without its predicate locks.
    fn visible_version(&mut self, first: OffsetNumber) -> Option<HeapTupleData> {
        let item = self.item(first)?;
        let mut offset =
            if item.lp_flags() == pg_sys::LP_REDIRECT { item.lp_off() as u16 } else { first };
        for _ in 0..self.last_offset {
            if let Some(row) = self.visible_row(offset) {
                return Some(row);
            }
            let header = self.row(offset)?.t_data;
            // SAFETY: the header is on this page, which is locked.
            unsafe {
                if !pg_sys::submodules::htup::HeapTupleHeaderIsHotUpdated(header) {
                    return None;
                }
                (_, offset) = item_pointer_get_both((*header).t_ctid);
            }
        }
        None
    }
}
