//! Lets a read-only trial start, though its range table still asks for the right to write.
//!
//! `ExecutorStart` refuses that first, then checks the permissions, and then prunes partitions, which can call a
//! user's function. So the trial becomes read-only again in the hook for permissions.

use crate::pg::utils::scoped::overriding;
use pgrx::pg_sys::{self, List};

static mut NEXT: pg_sys::ExecutorCheckPerms_hook_type = None;

/// To be held during one call of `ExecutorStart`, inside a trial.
pub(super) fn lifted_for_check() -> impl Sized {
    // SAFETY: these are variables of the main thread, and trials do not nest.
    unsafe {
        NEXT = pg_sys::ExecutorCheckPerms_hook;
        let hook = overriding(&raw mut pg_sys::ExecutorCheckPerms_hook, Some(after_check as _));
        (hook, overriding(&raw mut pg_sys::XactReadOnly, false))
    }
}

#[cfg(feature = "pg15")]
unsafe extern "C-unwind" fn after_check(entries: *mut List, raises: bool) -> bool {
    // SAFETY: this frame owns nothing, and the arguments go on unchanged.
    unsafe {
        pg_sys::XactReadOnly = true;
        NEXT.is_none_or(|next| next(entries, raises))
    }
}

#[cfg(not(feature = "pg15"))]
unsafe extern "C-unwind" fn after_check(
    entries: *mut List,
    rights: *mut List,
    raises: bool,
) -> bool {
    // SAFETY: this frame owns nothing, and the arguments go on unchanged.
    unsafe {
        pg_sys::XactReadOnly = true;
        NEXT.is_none_or(|next| next(entries, rights, raises))
    }
}
