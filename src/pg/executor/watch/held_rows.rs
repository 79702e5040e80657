//! The first rows of a watched plan. Once one has been passed on, no other plan can answer.

use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::work_mem_bytes;
use pgrx::pg_sys::{MinimalTuple, TupleTableSlot};
use std::collections::VecDeque;

/// A plan that has given this many rows without a sign of trouble is left to stream. With far fewer, a plan that
/// gives some rows before it runs away could not be rescued. With far more, every large result would be copied.
const ENOUGH_ROWS: usize = 1024;
/// What each row takes beside its own bytes: its chunk's header and rounding, and its place in the queue.
const OVERHEAD: usize = 32;

#[derive(Default)]
pub struct HeldRows {
    pub rows: VecDeque<MinimalTuple>,
    bytes: usize,
}

impl HeldRows {
    /// Copies a row into the current memory context.
    ///
    /// # Safety
    /// The slot holds a row. An error may jump over the caller's frame.
    pub unsafe fn add(&mut self, slot: *mut TupleTableSlot) {
        // SAFETY: the caller's promise. A tuple begins with its length.
        unsafe {
            let mut is_a_copy = false;
            let mut row = unguarded!(ExecFetchSlotMinimalTuple(slot, &mut is_a_copy));
            let length = (*row).t_len as usize;
            if !is_a_copy {
                // The slot will reuse this memory for its next row.
                let original = row;
                row = unguarded!(palloc(length)).cast();
                row.cast::<u8>().copy_from_nonoverlapping(original.cast(), length);
            }
            self.bytes += length + OVERHEAD;
            self.rows.push_back(row);
        }
    }

    /// Whether another row may be held back. While the plan is in doubt, only `work_mem` limits that.
    pub fn has_room(&self, is_in_doubt: impl FnOnce() -> bool) -> bool {
        self.bytes < work_mem_bytes() && (self.rows.len() < ENOUGH_ROWS || is_in_doubt())
    }
}
