//! PostgreSQL raises errors by `longjmp`, and Rust by unwinding.
//!
//! pgrx converts between the two, but keeps only part of an error, and reads its text as UTF-8. So
//! [`guarded`] copies each error as it is raised, and raises that copy once Rust has unwound.

use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::TooDeep;
use crate::pg::utils::text::c_string;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::pg_sys::{self, ErrorContextCallback, ErrorData, MemoryContext};
use std::any::Any;
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

type Payload = Box<dyn Any + Send>;

/// A handler may catch other errors before it raises the first one again, so several are kept.
const ERRORS_KEPT: usize = 8;

thread_local! {
    /// Newest first, each with a memory context of its own.
    static KEPT: Cell<[(MemoryContext, *mut ErrorData); ERRORS_KEPT]> =
        const { Cell::new([(null_mut(), null_mut()); ERRORS_KEPT]) };
}

/// Runs Rust code from a hook. A panic, or an error from a pgrx binding, unwinds it and is then
/// raised as a PostgreSQL error.
///
/// # Safety
/// No Rust frame between here and PostgreSQL may own anything with a destructor.
pub unsafe fn guarded<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the callback is on the stack only while its frame is live, and by the caller's
    // promise the error may jump over what remains.
    unsafe {
        let outer = pg_sys::error_context_stack;
        let mut witness =
            ErrorContextCallback { previous: outer, callback: Some(keep_error), arg: null_mut() };
        pg_sys::error_context_stack = &raw mut witness;
        let result = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = outer;

        let payload = match result {
            Ok(value) => return value,
            Err(payload) => payload,
        };
        let hint = c"Increase the configuration parameter \"max_stack_depth\".";
        let code = PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX;
        let mut too_deep =
            describe(pg_sys::PGERROR, code, c"stack depth limit exceeded", Some(hint));
        let own = payload.is::<TooDeep>().then_some(&raw mut too_deep);
        if let Some(error) = own.or_else(|| original_error(&payload)) {
            drop(payload);
            unguarded!(ThrowErrorData(error));
            unreachable!("an ERROR does not return");
        }
        pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(payload))
    }
}

/// An error context callback. Those further in have added their lines by now, and those further
/// out add theirs when the copy is raised.
unsafe extern "C-unwind" fn keep_error(_: *mut c_void) {
    // SAFETY: callbacks run while a message is being built, which is what `CopyErrorData` needs.
    unsafe {
        let mut kept = KEPT.get();
        let (mut memory, parent) = (kept[ERRORS_KEPT - 1].0, pg_sys::TopMemoryContext);
        if memory.is_null() {
            let name = c"qjoin error".as_ptr();
            memory = unguarded!(AllocSetContextCreateInternal(parent, name, 0, 1024, 8192));
        }
        kept[ERRORS_KEPT - 1] = (memory, null_mut());
        KEPT.set(kept);
        unguarded!(MemoryContextReset(memory));

        let before = pg_sys::MemoryContextSwitchTo(memory);
        let error = unguarded!(CopyErrorData());
        pg_sys::MemoryContextSwitchTo(before);
        if (*error).elevel == pg_sys::PGERROR as i32 && !(*error).message.is_null() {
            kept.rotate_right(1);
            kept[0].1 = error;
            KEPT.set(kept);
        } else {
            unguarded!(FreeErrorData(error));
        }
    }
}

fn report_in(payload: &Payload) -> Option<&ErrorReportWithLevel> {
    if let CaughtError::PostgresError(report) = payload.downcast_ref()? {
        Some(report)
    } else {
        None
    }
}

/// The whole error behind a panic that pgrx has made of one.
fn original_error(payload: &Payload) -> Option<*mut ErrorData> {
    let report = report_in(payload)?;
    let mut errors = KEPT.get().into_iter().map(|kept| kept.1).filter(|error| !error.is_null());
    // SAFETY: a kept error is live and has a message.
    errors.find(|&error| unsafe {
        report.sql_error_code() == (*error).sqlerrcode.into()
            && report.message() == CStr::from_ptr((*error).message).to_string_lossy()
    })
}

/// Raises an error whose text is in the server's encoding. It needs [`guarded`] around it.
pub fn raise(code: PgSqlErrorCode, message: &[u8], hint: Option<&str>) -> ! {
    report(pg_sys::PGERROR, code, message, hint);
    unreachable!("an ERROR does not return")
}

/// Sends a notice whose text is in the server's encoding.
pub fn notice(message: &[u8], hint: Option<&str>) {
    report(pg_sys::NOTICE, PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message, hint);
}

/// Logs a message in ASCII.
pub fn log(level: u32, message: &str) {
    report(level, PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message.as_bytes(), None);
}

fn report(level: u32, code: PgSqlErrorCode, message: &[u8], hint: Option<&str>) {
    let (message, hint) = (c_string(message), hint.map(|hint| c_string(hint.as_bytes())));
    // SAFETY: the strings are live, and the callee copies them.
    unsafe { pg_sys::ThrowErrorData(&mut describe(level, code, &message, hint.as_deref())) }
}

fn describe(level: u32, code: PgSqlErrorCode, message: &CStr, hint: Option<&CStr>) -> ErrorData {
    ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        message: message.as_ptr().cast_mut(),
        hint: hint.map_or(null_mut(), |hint| hint.as_ptr().cast_mut()),
        filename: c"qjoin".as_ptr(),
        ..Default::default()
    }
}

/// What `longjmp` passes for [`leave`]. An error passes 1.
const LEFT: i32 = 2;

/// `PG_TRY` and `PG_CATCH`: runs `cleanup` if `call` raises an error, which goes on unchanged. Returns
/// true if `call` was ended by [`leave`].
///
/// # Safety
/// As for [`guarded`], and neither closure may panic.
pub unsafe fn on_error(call: impl FnOnce() + Copy, cleanup: impl FnOnce() + Copy) -> bool {
    unsafe extern "C-unwind" {
        fn pg_re_throw() -> !;
    }
    // SAFETY: the jump buffer is installed only while its frame is live, as in `PG_TRY`.
    unsafe {
        let Handlers(outer_handler, outer_context) = Handlers::now();
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            call();
            0
        });
        pg_sys::PG_exception_stack = outer_handler;
        pg_sys::error_context_stack = outer_context;
        if jumped != 0 && jumped != LEFT {
            cleanup();
            pg_re_throw();
        }
        jumped == LEFT
    }
}

/// Jumps out of the innermost [`on_error`].
///
/// # Safety
/// The handlers are as they were when that call began, and no frame on the way owns anything.
pub unsafe fn leave() -> ! {
    // SAFETY: the caller's promise.
    unsafe { cee_scape::siglongjmp(pg_sys::PG_exception_stack.cast(), LEFT) }
}

/// The innermost `PG_TRY` and error context callback.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handlers(*mut pg_sys::sigjmp_buf, *mut ErrorContextCallback);

impl Handlers {
    pub fn now() -> Self {
        // SAFETY: plain reads on the main thread.
        unsafe { Self(pg_sys::PG_exception_stack, pg_sys::error_context_stack) }
    }
}

/// A panic of qjoin's own.
pub enum OwnPanic {
    TooDeep,
    Bug(String),
}

/// PostgreSQL's errors, cancels among them, pass through.
pub fn catch_own_panic<T>(work: impl FnOnce() -> T) -> Result<T, OwnPanic> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        if payload.is::<TooDeep>() {
            return OwnPanic::TooDeep;
        }
        let literal = payload.downcast_ref::<&str>().map(|message| (*message).to_owned());
        let message = literal.or_else(|| payload.downcast_ref::<String>().cloned());
        let message = message.unwrap_or_else(|| resume_unwind(payload));
        let message = format!("internal error: {}", message.escape_default());
        log(pg_sys::LOG, &format!("qjoin: {message}"));
        OwnPanic::Bug(message)
    })
}

/// An error or a panic that has been caught.
pub struct Failure(Payload);

impl Failure {
    /// Unless `work` holds nothing but memory, a rollback or `raise` must follow an error.
    pub(in crate::pg) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(work)).map_err(Self)
    }

    /// `None` for a panic that is no error of PostgreSQL's.
    pub fn code(&self) -> Option<PgSqlErrorCode> {
        Some(report_in(&self.0)?.sql_error_code())
    }

    /// In characters of the statement, from 1.
    pub fn position(&self) -> Option<i32> {
        // SAFETY: a kept error is live.
        original_error(&self.0).map(|error| unsafe { (*error).cursorpos }).filter(|&at| at > 0)
    }

    pub fn message(&self) -> String {
        report_in(&self.0).map_or("", |report| report.message()).into()
    }

    pub fn is_bug(&self) -> bool {
        self.code().is_none() && !self.0.is::<TooDeep>()
    }

    pub fn raise(self) -> ! {
        resume_unwind(self.0)
    }
}
