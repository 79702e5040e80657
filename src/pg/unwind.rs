//! PostgreSQL raises errors by `longjmp`, and Rust by unwinding.
//!
//! pgrx converts between the two, but the round trip drops an error's context, position and
//! constraint name. So hooks run their own work under [`guarded`], and call on to PostgreSQL
//! outside it, from frames that own nothing and can be jumped over.

use pgrx::pg_sys;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Runs Rust code from a hook. A panic, or an error from a pgrx binding, unwinds it and is then
/// raised as a PostgreSQL error.
///
/// # Safety
/// No Rust frame between here and PostgreSQL may own anything with a destructor.
pub(super) unsafe fn guarded<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::panic::pgrx_extern_c_guard(work) }
}

/// `PG_TRY` and `PG_CATCH`: runs `cleanup` if `call` raises an error, which goes on unchanged.
///
/// # Safety
/// As for [`guarded`], and neither closure may panic.
pub(super) unsafe fn on_error(call: impl FnOnce() + Copy, cleanup: impl FnOnce() + Copy) {
    unsafe extern "C-unwind" {
        fn pg_re_throw() -> !;
    }
    // SAFETY: the jump buffer is installed only while its frame is live, as in `PG_TRY`.
    unsafe {
        let (outer_handler, outer_context) =
            (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            call();
            0
        });
        pg_sys::PG_exception_stack = outer_handler;
        pg_sys::error_context_stack = outer_context;
        if jumped != 0 {
            cleanup();
            pg_re_throw();
        }
    }
}

/// Turns a bug's panic into its message. PostgreSQL's errors, cancels among them, pass through.
pub fn catch_own_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        let literal = payload.downcast_ref::<&str>().map(|message| (*message).to_owned());
        let message = literal.or_else(|| payload.downcast_ref::<String>().cloned());
        message.unwrap_or_else(|| resume_unwind(payload))
    })
}
