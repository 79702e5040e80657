//! Keeps the notices and warnings of work that may be discarded from the client and the log.
//!
//! No setting changes for that, since the work could read it.

use crate::pg::utils::hooks::hooks;
use crate::pg::utils::scoped::{Finally, overriding};
use pgrx::pg_sys::{self, ErrorData};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU64};

const ERROR: i32 = pg_sys::PGERROR as i32;
const NOTICE_RESPONSE: c_char = b'N' as c_char;

/// `PQcommMethods`.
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

/// The client's connection, and a copy of it that drops notices. They are static, because FATAL
/// leaves the copy in use.
static mut CONNECTIONS: Option<[Connection; 2]> = None;
/// Messages from this level up, short of errors, stay out of the log.
static SILENCED_FROM: AtomicI32 = AtomicI32::new(ERROR);
static DROPPED: AtomicU64 = AtomicU64::new(0);

hooks! { emit_log_hook = filter_log, then NEXT_HOOK: emit_log_hook_type; }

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
        let (own, connections) = (*PqCommMethods, &raw mut CONNECTIONS);
        let [_, quiet] = (*connections).insert([own, Connection { put_message, ..own }]);
        (in_log, overriding(&raw mut PqCommMethods, quiet))
    }
}

unsafe extern "C-unwind" fn put_message(kind: c_char, body: *const c_char, length: usize) -> c_int {
    // SAFETY: the arguments go on unchanged.
    unsafe {
        match CONNECTIONS {
            Some([own, _]) if kind != NOTICE_RESPONSE => (own.put_message)(kind, body, length),
            _ => {
                DROPPED.fetch_add(1, Relaxed);
                0
            }
        }
    }
}

unsafe extern "C-unwind" fn filter_log(message: *mut ErrorData) {
    // SAFETY: PostgreSQL passes a live message, and reads the flag after the hook.
    unsafe {
        let is_own =
            || (*message).filename.as_ref().is_some_and(|own| CStr::from_ptr(own) == c"qjoin");
        if (SILENCED_FROM.load(Relaxed)..ERROR).contains(&(*message).elevel) && !is_own() {
            (*message).output_to_server = false;
        } else if let Some(next) = NEXT_HOOK {
            next(message);
        }
    }
}
