//! Finds the visible rows on one heap page.
//!
//! PostgreSQL's own scans would also take predicate locks, prune the page and count themselves in the table's
//! statistics. A look at the data while planning must do none of that.

use pgrx::itemptr::{item_pointer_get_both, item_pointer_set_all};
use pgrx::pg_sys::submodules::htup::HeapTupleHeaderIsHotUpdated;
use pgrx::pg_sys::{self, BlockNumber, Buffer, HeapTupleData, OffsetNumber};

/// A heap page that is pinned and locked. The rows that it returns point into the page, so they are good for
/// as long as it stays pinned.
pub(super) struct Page<'a> {
    table: pg_sys::Oid,
    buffer: Buffer,
    block: BlockNumber,
    last_offset: OffsetNumber,
    /// VACUUM has found that every snapshot sees all its rows.
    is_all_visible: bool,
    snapshot: &'a mut pg_sys::SnapshotData,
}

impl<'a> Page<'a> {
    /// # Safety
    /// The buffer holds this block of this heap. It stays pinned and locked while the result is used.
    pub unsafe fn new(
        table: pg_sys::Oid,
        buffer: Buffer,
        block: BlockNumber,
        snapshot: &'a mut pg_sys::SnapshotData,
    ) -> Self {
        // SAFETY: the caller's promise.
        let (last_offset, flags) = unsafe {
            let page = pg_sys::BufferGetPage(buffer);
            (
                pg_sys::PageGetMaxOffsetNumber(page),
                (*page.cast::<pg_sys::PageHeaderData>()).pd_flags,
            )
        };
        // As in `heapgetpage`, the flag says nothing about a standby's snapshots.
        let is_all_visible =
            u32::from(flags) & pg_sys::PD_ALL_VISIBLE != 0 && !snapshot.takenDuringRecovery;
        Self { table, buffer, block, last_offset, is_all_visible, snapshot }
    }

    /// All the rows that the snapshot sees.
    pub fn visible_rows(&mut self) -> Vec<HeapTupleData> {
        let mut rows = Vec::with_capacity(self.last_offset.into());
        for offset in 1..=self.last_offset {
            if let Some(row) = self.visible_row(offset) {
                rows.push(row);
            }
        }
        rows
    }

    /// The versions that the snapshot sees of the rows that an index has at these offsets.
    pub fn visible_versions(&mut self, offsets: &[OffsetNumber]) -> Vec<HeapTupleData> {
        offsets.iter().filter_map(|&offset| self.visible_version(offset)).collect()
    }

    /// The line pointer at an offset, if the page has one there.
    fn item(&self, offset: OffsetNumber) -> Option<pg_sys::ItemIdData> {
        if !(1..=self.last_offset).contains(&offset) {
            return None;
        }
        // SAFETY: the page is pinned and locked, and has this line pointer.
        Some(unsafe { *pg_sys::PageGetItemId(pg_sys::BufferGetPage(self.buffer), offset) })
    }

    /// The row version at an offset, visible or not.
    fn row(&self, offset: OffsetNumber) -> Option<HeapTupleData> {
        let item = self.item(offset)?;
        if item.lp_flags() != pg_sys::LP_NORMAL {
            return None;
        }
        let mut tid = pg_sys::ItemPointerData::default();
        item_pointer_set_all(&mut tid, self.block, offset);
        // SAFETY: a normal line pointer leads to a row on its page.
        let data = unsafe { pg_sys::BufferGetPage(self.buffer).add(item.lp_off() as usize) };
        Some(HeapTupleData {
            t_len: item.lp_len(),
            t_self: tid,
            t_tableOid: self.table,
            t_data: data.cast(),
        })
    }

    fn visible_row(&mut self, offset: OffsetNumber) -> Option<HeapTupleData> {
        let mut row = self.row(offset)?;
        if self.is_all_visible {
            return Some(row);
        }
        // SAFETY: the row is on this page, which is locked.
        let is_visible =
            unsafe { pg_sys::HeapTupleSatisfiesVisibility(&mut row, self.snapshot, self.buffer) };
        if is_visible { Some(row) } else { None }
    }

    /// Follows the HOT chain that begins at `first` to its visible version. This is
    /// `heap_hot_search_buffer`, without its predicate locks.
    fn visible_version(&mut self, first: OffsetNumber) -> Option<HeapTupleData> {
        let item = self.item(first)?;
        let mut offset = first;
        if item.lp_flags() == pg_sys::LP_REDIRECT {
            offset = item.lp_off() as OffsetNumber;
        }
        // No chain is longer than the page has line pointers.
        for _ in 0..self.last_offset {
            if let Some(row) = self.visible_row(offset) {
                return Some(row);
            }
            let header = self.row(offset)?.t_data;
            // SAFETY: the header is on this page, which is locked.
            unsafe {
                if !HeapTupleHeaderIsHotUpdated(header) {
                    return None;
                }
                let (_, next_offset) = item_pointer_get_both((*header).t_ctid);
                offset = next_offset;
            }
        }
        None
    }
}
