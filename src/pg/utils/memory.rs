//! Memory contexts.

use pgrx::pg_sys;
use std::panic::UnwindSafe;

/// A child of the current memory context.
pub fn new_context() -> pg_sys::MemoryContext {
    let [least, first, most] = [
        pg_sys::ALLOCSET_DEFAULT_MINSIZE,
        pg_sys::ALLOCSET_DEFAULT_INITSIZE,
        pg_sys::ALLOCSET_DEFAULT_MAXSIZE,
    ]
    .map(|size| size as usize);
    let name = c"qjoin".as_ptr();
    // SAFETY: the name is static.
    unsafe {
        pg_sys::AllocSetContextCreateInternal(
            pg_sys::CurrentMemoryContext,
            name,
            least,
            first,
            most,
        )
    }
}

/// Runs `work` in a memory context that is deleted afterwards.
///
/// The bounds keep nodes from outliving it. A wrapper is not `Send`, so the result holds none, and an
/// `UnwindSafe` closure has neither a `&mut` nor a cell in which it could leave one.
pub fn in_scratch_memory<T: Send>(work: impl FnOnce() -> T + UnwindSafe) -> T {
    let scratch = new_context();
    // SAFETY: the context is live. On an error, its parent's end deletes it.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(scratch);
        let result = work();
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}
