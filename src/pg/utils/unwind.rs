//! PostgreSQL raises errors by `longjmp`, and Rust by unwinding.
//!
//! A jump runs no destructors, so a Rust frame that it may pass over must own nothing. Code that does own
//! something calls PostgreSQL through pgrx's bindings, which turn an error into a panic, and runs under
//! [`guarded`], which turns the panic back into an error.
//!
//! pgrx keeps only part of an error on that way, and reads its text as UTF-8. So [`guarded`] copies each
//! error as it is raised, and raises that copy once Rust has unwound.

use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::TooDeep;
use crate::pg::utils::scoped::overriding;
use crate::pg::utils::text::c_string;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::pg_sys::{self, ErrorContextCallback, ErrorData, MemoryContext};
use std::any::Any;
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

/// What a panic carries.
type Payload = Box<dyn Any + Send>;

/// A handler may catch other errors before it raises the first one again, so several are kept. If an
/// error has dropped out of the list by then, pgrx's shorter form of it is raised instead.
const ERRORS_KEPT: usize = 8;

/// A place for the copy of an error.
#[derive(Clone, Copy)]
struct KeptError {
    /// It holds the copy and nothing else. It is null until the place is first used.
    memory: MemoryContext,
    /// Null if the place is free.
    error: *mut ErrorData,
}

impl KeptError {
    const UNUSED: Self = Self { memory: null_mut(), error: null_mut() };
}

thread_local! {
    /// The latest errors, the newest first.
    static KEPT: Cell<[KeptError; ERRORS_KEPT]> =
        const { Cell::new([KeptError::UNUSED; ERRORS_KEPT]) };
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
        let outer_context = pg_sys::error_context_stack;
        let mut context = ErrorContextCallback {
            previous: outer_context,
            callback: Some(keep_error),
            arg: null_mut(),
        };
        pg_sys::error_context_stack = &raw mut context;
        let result = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = outer_context;

        match result {
            Ok(value) => value,
            Err(payload) => raise_as_error(payload),
        }
    }
}

/// Raises the PostgreSQL error that a caught panic stands for. The payload is dropped first, so that
/// the jump passes over nothing that is owned.
///
/// # Safety
/// As for [`guarded`].
unsafe fn raise_as_error(payload: Payload) -> ! {
    // SAFETY: the caller's promise. Each error is live, and `ThrowErrorData` copies it.
    unsafe {
        if payload.is::<TooDeep>() {
            drop(payload);
            let code = PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX;
            let message = c"stack depth limit exceeded";
            let hint = c"Increase the configuration parameter \"max_stack_depth\".";
            let mut error = error_data(pg_sys::PGERROR, code, message, Some(hint));
            unguarded!(ThrowErrorData(&raw mut error));
        } else if let Some(error) = original_error(&payload) {
            drop(payload);
            unguarded!(ThrowErrorData(error));
        } else {
            // Any other panic is left to pgrx to report.
            pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(payload))
        }
    }
    unreachable!("an ERROR does not return")
}

/// An error context callback that copies the error under way into the place of the oldest one kept.
///
/// The callbacks further in have added their lines of context by now, and those further out add theirs
/// when the copy is raised.
unsafe extern "C-unwind" fn keep_error(_argument: *mut c_void) {
    const OLDEST: usize = ERRORS_KEPT - 1;
    // SAFETY: callbacks run while a message is being built, which is what `CopyErrorData` needs. This
    // frame owns nothing, so a further error may jump over it.
    unsafe {
        let mut kept = KEPT.get();
        let mut memory = kept[OLDEST].memory;
        if memory.is_null() {
            let parent = pg_sys::TopMemoryContext;
            let name = c"qjoin error".as_ptr();
            // The sizes are `ALLOCSET_SMALL_SIZES`.
            memory = unguarded!(AllocSetContextCreateInternal(parent, name, 0, 1024, 8192));
        }
        // The old error is forgotten before it is freed, in case the copying fails.
        kept[OLDEST] = KeptError { memory, error: null_mut() };
        KEPT.set(kept);
        unguarded!(MemoryContextReset(memory));

        let old_memory = pg_sys::MemoryContextSwitchTo(memory);
        let error = unguarded!(CopyErrorData());
        pg_sys::MemoryContextSwitchTo(old_memory);

        // The callback runs for notices and warnings too, and only the copy tells the level.
        if (*error).elevel != pg_sys::PGERROR as i32 || (*error).message.is_null() {
            unguarded!(FreeErrorData(error));
            return;
        }
        kept[OLDEST].error = error;
        kept.rotate_right(1);
        KEPT.set(kept);
    }
}

/// pgrx's form of the PostgreSQL error behind a panic. `None` for any other panic.
fn report_in(payload: &Payload) -> Option<&ErrorReportWithLevel> {
    match payload.downcast_ref::<CaughtError>() {
        Some(CaughtError::PostgresError(report)) => Some(report),
        _ => None,
    }
}

/// The whole error behind a panic that pgrx has made of one: the newest with the same code and message.
fn original_error(payload: &Payload) -> Option<*mut ErrorData> {
    let report = report_in(payload)?;
    for KeptError { error, .. } in KEPT.get() {
        if error.is_null() {
            continue;
        }
        // SAFETY: a kept error is live and has a message.
        let is_same = unsafe {
            report.sql_error_code() == (*error).sqlerrcode.into()
                && report.message() == CStr::from_ptr((*error).message).to_string_lossy()
        };
        if is_same {
            return Some(error);
        }
    }
    None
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

/// Writes a line in the server's encoding to the server's log, and never to the client.
pub fn log_to_server(message: &[u8]) {
    let code = PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION;
    // Without these, PostgreSQL adds lines for the statement's text and for each function that it is inside.
    // SAFETY: both are variables of the main thread, and either may be null.
    let _hidden = unsafe {
        let statement = overriding(&raw mut pg_sys::debug_query_string, std::ptr::null());
        (statement, overriding(&raw mut pg_sys::error_context_stack, null_mut()))
    };
    report(pg_sys::LOG_SERVER_ONLY, code, message, None);
}

/// `ereport`. It goes through pgrx's binding, so an error unwinds this frame and frees the strings.
fn report(level: u32, code: PgSqlErrorCode, message: &[u8], hint: Option<&str>) {
    let message = c_string(message);
    let hint = hint.map(|hint| c_string(hint.as_bytes()));
    let mut data = error_data(level, code, &message, hint.as_deref());
    // SAFETY: the strings are live, and the callee copies them.
    unsafe { pg_sys::ThrowErrorData(&mut data) }
}

/// A message for `ThrowErrorData`. It points to the strings, which must outlive it.
fn error_data(level: u32, code: PgSqlErrorCode, message: &CStr, hint: Option<&CStr>) -> ErrorData {
    ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        message: message.as_ptr().cast_mut(),
        hint: hint.map_or(null_mut(), |hint| hint.as_ptr().cast_mut()),
        filename: c"qjoin".as_ptr(),
        ..Default::default()
    }
}

/// What `sigsetjmp` gives if the call has returned. After an error it gives 1.
const RETURNED: i32 = 0;
/// What `sigsetjmp` gives after [`leave`].
const LEFT: i32 = 2;

/// `PG_TRY` and `PG_CATCH`: runs `cleanup` if `call` raises an error, which goes on unchanged. Returns
/// true if `call` was ended by [`leave`].
///
/// The closures are `Copy`, and so cannot own anything that the jump would leak.
///
/// # Safety
/// As for [`guarded`], and neither closure may panic.
pub unsafe fn on_error(call: impl FnOnce() + Copy, cleanup: impl FnOnce() + Copy) -> bool {
    unsafe extern "C-unwind" {
        fn pg_re_throw() -> !;
    }
    // SAFETY: the jump buffer is installed only while its frame is live, as in `PG_TRY`.
    unsafe {
        let outer = Handlers::now();
        let saves_signal_mask = false;
        let outcome = cee_scape::call_with_sigsetjmp(saves_signal_mask, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            call();
            RETURNED
        });
        pg_sys::PG_exception_stack = outer.jump_buffer;
        pg_sys::error_context_stack = outer.context;

        match outcome {
            RETURNED => false,
            LEFT => true,
            _ => {
                cleanup();
                pg_re_throw()
            }
        }
    }
}

/// Jumps out of the innermost [`on_error`], without an error.
///
/// # Safety
/// The handlers are as they were when that call began, and no frame on the way owns anything.
pub unsafe fn leave() -> ! {
    // SAFETY: the caller's promise.
    unsafe { cee_scape::siglongjmp(pg_sys::PG_exception_stack.cast(), LEFT) }
}

/// The innermost `PG_TRY` and the innermost error context callback.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handlers {
    jump_buffer: *mut pg_sys::sigjmp_buf,
    context: *mut ErrorContextCallback,
}

impl Handlers {
    pub fn now() -> Self {
        // SAFETY: these are variables of the main thread.
        unsafe {
            Self { jump_buffer: pg_sys::PG_exception_stack, context: pg_sys::error_context_stack }
        }
    }
}

/// A panic of qjoin's own.
pub enum OwnPanic {
    TooDeep,
    /// With a message in ASCII, which has been logged.
    Bug(String),
}

/// Runs `work`, and catches a panic of qjoin's own, so that the caller can leave the query to PostgreSQL.
/// PostgreSQL's errors, cancels among them, pass through.
pub fn catch_own_panic<T>(work: impl FnOnce() -> T) -> Result<T, OwnPanic> {
    catch_unwind(AssertUnwindSafe(work)).map_err(own_panic_or_resume)
}

/// Tells what kind of panic of qjoin's this is, or lets it go on if it is none.
fn own_panic_or_resume(payload: Payload) -> OwnPanic {
    if payload.is::<TooDeep>() {
        return OwnPanic::TooDeep;
    }
    // `panic!` and `assert!` carry one of these two types, and an error of PostgreSQL's neither.
    let text = if let Some(literal) = payload.downcast_ref::<&str>() {
        literal
    } else if let Some(formatted) = payload.downcast_ref::<String>() {
        formatted.as_str()
    } else {
        resume_unwind(payload)
    };
    let message = format!("internal error: {}", text.escape_default());
    log(pg_sys::LOG, &format!("qjoin: {message}"));
    OwnPanic::Bug(message)
}

/// An error or a panic that has been caught.
pub struct Failure {
    payload: Payload,
}

impl Failure {
    /// Runs `work`, and catches whatever it raises. An error leaves locks and pins behind, so unless
    /// `work` holds nothing but memory, a rollback or [`Failure::raise`] must follow.
    pub(in crate::pg) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|payload| Self { payload })
    }

    /// The SQLSTATE. `None` for a panic that is no error of PostgreSQL's.
    pub fn code(&self) -> Option<PgSqlErrorCode> {
        let report = report_in(&self.payload)?;
        Some(report.sql_error_code())
    }

    /// Where in the statement the error is, in characters from 1, if the error says so.
    pub fn position(&self) -> Option<i32> {
        let error = original_error(&self.payload)?;
        // SAFETY: a kept error is live.
        let position = unsafe { (*error).cursorpos };
        if position > 0 { Some(position) } else { None }
    }

    /// It is empty for a panic that is no error of PostgreSQL's.
    pub fn message(&self) -> String {
        match report_in(&self.payload) {
            Some(report) => report.message().to_owned(),
            None => String::new(),
        }
    }

    /// Whether it is neither an error of PostgreSQL's nor a lack of stack.
    pub fn is_bug(&self) -> bool {
        self.code().is_none() && !self.payload.is::<TooDeep>()
    }

    /// Lets it go on as if it had not been caught.
    pub fn raise(self) -> ! {
        resume_unwind(self.payload)
    }
}
