//! Keeps the notices and warnings of work that may be discarded from the client and the log.
//!
//! No setting changes for that, since the work could read it.

use crate::pg::utils::scoped::{Finally, overriding};
use pgrx::pg_sys::{self, ErrorData};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU64};

const ERROR: i32 = pg_sys::PGERROR as i32;
const NOTICE_RESPONSE: c_char = b'N' as c_char;

/// `PQcommMethods`, for which pgrx has no binding.
#[repr(C)]
#[derive(Clone, Copy)]
struct Connection {
    others: [*const c_void; 4],
    put_message: unsafe extern "C-unwind" fn(c_char, *const c_char, usize) -> c_int,
    put_message_without_blocking: *const c_void,
}

unsafe extern "C" {
    static mut PqCommMethods: *const Connection;
}

/// The methods by which messages reach the client.
#[derive(Clone, Copy)]
struct Connections {
    original: Connection,
    /// A copy that drops notices.
    quiet: Connection,
}

/// They are static, because FATAL leaves the copy in use.
static mut CONNECTIONS: Option<Connections> = None;
/// Messages from this level up, short of errors, stay out of the log.
static SILENCED_FROM: AtomicI32 = AtomicI32::new(ERROR);
static DROPPED: AtomicU64 = AtomicU64::new(0);

static mut NEXT_HOOK: pg_sys::emit_log_hook_type = None;

/// Called once, when the library is loaded.
pub(super) fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT_HOOK = pg_sys::emit_log_hook;
        pg_sys::emit_log_hook = Some(filter_log);
    }
}

/// How many messages for the client have been dropped in this session.
pub fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

/// Messages are dropped for as long as the result lives. It must not be nested.
/// Level LOG is where pgaudit and auto_explain record the statements inside functions.
pub fn silence(includes_level_log: bool) -> impl Sized {
    let level = if includes_level_log { pg_sys::LOG } else { pg_sys::INFO };
    SILENCED_FROM.store(level as i32, Relaxed);
    let in_log = Finally(|| SILENCED_FROM.store(ERROR, Relaxed));
    // SAFETY: these are variables of the main thread, and a process always has the methods.
    unsafe {
        let original = *PqCommMethods;
        let quiet = Connection { put_message, ..original };
        let place = &raw mut CONNECTIONS;
        let connections = (*place).insert(Connections { original, quiet });
        let to_client = overriding(&raw mut PqCommMethods, &raw const connections.quiet);
        (in_log, to_client)
    }
}

/// Keeps level LOG out of the log too while `work` runs, inside [`silence`]. It owns nothing, so an error may
/// jump over it: the end of that silence then puts all back.
pub fn without_level_log<T>(work: impl FnOnce() -> T) -> T {
    let before = SILENCED_FROM.swap(pg_sys::LOG as i32, Relaxed);
    let result = work();
    SILENCED_FROM.store(before, Relaxed);
    result
}

/// Sends a message of the protocol to the client, unless it is a notice.
unsafe extern "C-unwind" fn put_message(kind: c_char, body: *const c_char, length: usize) -> c_int {
    // SAFETY: the arguments go on unchanged.
    unsafe {
        if kind != NOTICE_RESPONSE
            && let Some(connections) = CONNECTIONS
        {
            return (connections.original.put_message)(kind, body, length);
        }
    }
    DROPPED.fetch_add(1, Relaxed);
    0
}

/// Keeps a silenced message out of the log, and from other extensions' hooks. qjoin's own messages pass.
unsafe extern "C-unwind" fn filter_log(message: *mut ErrorData) {
    // SAFETY: PostgreSQL passes a live message, and reads the flag after the hook.
    unsafe {
        let is_silenced = (SILENCED_FROM.load(Relaxed)..ERROR).contains(&(*message).elevel);
        let file = (*message).filename;
        let is_qjoins = || !file.is_null() && CStr::from_ptr(file) == c"qjoin";
        if is_silenced && !is_qjoins() {
            (*message).output_to_server = false;
        } else if let Some(next) = NEXT_HOOK {
            next(message);
        }
    }
}
