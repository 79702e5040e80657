//! PostgreSQL raises errors by `longjmp`, and Rust by unwinding.
//!
//! pgrx converts between the two, but keeps only part of an error, and reads its text as UTF-8. So
//! [`guarded`] copies each error as it is raised, and raises that copy once Rust has unwound.

use super::{TooDeep, c_string};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorContextCallback, ErrorData, MemoryContext};
use std::any::Any;
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

type Payload = Box<dyn Any + Send>;

/// A handler may catch other errors before it raises the first one again, so several are kept.
const ERRORS_KEPT: usize = 8;

#[derive(Clone, Copy)]
struct Kept {
    memory: MemoryContext,
    error: *mut ErrorData,
}

thread_local! {
    /// Newest first.
    static KEPT: Cell<[Kept; ERRORS_KEPT]> =
        const { Cell::new([Kept { memory: null_mut(), error: null_mut() }; ERRORS_KEPT]) };
    static RAISED: Cell<u64> = const { Cell::new(0) };
}

/// A count that rises with each error below [`guarded`], even one that a function catches.
pub fn errors_raised() -> u64 {
    RAISED.get()
}

unsafe extern "C-unwind" {
    fn ThrowErrorData(_: *mut ErrorData);
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(_: *mut ErrorData);
    fn MemoryContextReset(_: MemoryContext);
    fn AllocSetContextCreateInternal(
        _: MemoryContext,
        _: *const std::ffi::c_char,
        _: usize,
        _: usize,
        _: usize,
    ) -> MemoryContext;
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
        if payload.is::<TooDeep>() {
            drop(payload);
            let hint = "Increase the configuration parameter \"max_stack_depth\".";
            let code = PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX;
            return guarded_raise(code, b"stack depth limit exceeded", hint);
        }
        if let Some(original) = original_error(&payload) {
            drop(payload);
            ThrowErrorData(original);
            unreachable!("an ERROR does not return");
        }
        pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(payload))
    }
}

/// Not generic in a closure, so that `guarded` can call it.
unsafe fn guarded_raise<T>(code: PgSqlErrorCode, message: &[u8], hint: &str) -> T {
    // SAFETY: as for `guarded`.
    unsafe { guarded(&(|| -> T { raise(code, message, Some(hint)) }) as &dyn Fn() -> T) }
}

/// An error context callback. Those further in have added their lines by now, and those further
/// out add theirs when the copy is raised.
unsafe extern "C-unwind" fn keep_error(_: *mut c_void) {
    // SAFETY: callbacks run while a message is being built, which is what `CopyErrorData` needs.
    unsafe {
        let mut kept = KEPT.get();
        let oldest = &mut kept[ERRORS_KEPT - 1];
        if oldest.memory.is_null() {
            let name = c"qjoin error".as_ptr();
            oldest.memory =
                AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name, 0, 1024, 8192);
        }
        oldest.error = null_mut();
        let memory = oldest.memory;
        KEPT.set(kept);
        MemoryContextReset(memory);

        let before = pg_sys::MemoryContextSwitchTo(memory);
        let error = CopyErrorData();
        pg_sys::MemoryContextSwitchTo(before);
        if (*error).elevel == pg_sys::PGERROR as i32 && !(*error).message.is_null() {
            RAISED.set(RAISED.get() + 1);
            kept.rotate_right(1);
            kept[0].error = error;
            KEPT.set(kept);
        } else {
            FreeErrorData(error);
        }
    }
}

/// The whole error behind a panic that pgrx has made of one.
fn original_error(payload: &Payload) -> Option<*mut ErrorData> {
    let CaughtError::PostgresError(report) = payload.downcast_ref()? else { return None };
    let mut errors = KEPT.get().into_iter().map(|kept| kept.error).filter(|error| !error.is_null());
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
    let message = c_string(message);
    let hint = hint.map(|hint| c_string(hint.as_bytes()));
    let mut error = ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        message: message.as_ptr().cast_mut(),
        hint: hint.as_ref().map_or(null_mut(), |hint| hint.as_ptr().cast_mut()),
        filename: c"qjoin".as_ptr(),
        ..Default::default()
    };
    // SAFETY: the strings are live, and the callee copies them.
    unsafe { pg_sys::ThrowErrorData(&mut error) }
}

/// `PG_TRY` and `PG_CATCH`: runs `cleanup` if `call` raises an error, which goes on unchanged.
///
/// # Safety
/// As for [`guarded`], and neither closure may panic.
pub unsafe fn on_error(call: impl FnOnce() + Copy, cleanup: impl FnOnce() + Copy) {
    // SAFETY: the caller's promise.
    unsafe { until_left(call, cleanup) };
}

/// What `longjmp` passes for [`leave`]. An error passes 1.
const LEFT: i32 = 2;

/// Like [`on_error`], and returns true if `call` was ended by [`leave`].
///
/// # Safety
/// As for [`on_error`].
pub unsafe fn until_left(call: impl FnOnce() + Copy, cleanup: impl FnOnce() + Copy) -> bool {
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

/// Jumps out of the innermost [`until_left`].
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
        log(pg_sys::LOG, &format!("qjoin: internal error: {}", message.escape_default()));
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
        match self.0.downcast_ref()? {
            CaughtError::PostgresError(report) => Some(report.sql_error_code()),
            _ => None,
        }
    }

    /// In characters of the statement, from 1.
    pub fn position(&self) -> Option<i32> {
        // SAFETY: a kept error is live.
        original_error(&self.0).map(|error| unsafe { (*error).cursorpos }).filter(|&at| at > 0)
    }

    pub fn message(&self) -> String {
        match self.0.downcast_ref() {
            Some(CaughtError::PostgresError(report)) => report.message().into(),
            _ => String::new(),
        }
    }

    pub fn is_bug(&self) -> bool {
        self.code().is_none() && !self.0.is::<TooDeep>()
    }

    pub fn raise(self) -> ! {
        resume_unwind(self.0)
    }
}
