//! Keeps the notices and warnings of work that may be discarded from the client and the log.

use crate::pg::utils::overriding::Override;
use pgrx::pg_sys::{self, ErrorData, emit_log_hook_type};
use std::cell::Cell;

const LOG: i32 = pg_sys::LOG as i32;
const INFO: i32 = pg_sys::INFO as i32;

thread_local! {
    static NEXT_HOOK: Cell<emit_log_hook_type> = const { Cell::new(None) };
    static COUNT: Cell<u64> = const { Cell::new(0) };
}

/// How many messages for the client have been dropped in this session.
pub fn dropped() -> u64 {
    COUNT.get()
}

/// Messages are dropped for as long as this lives. It must not be nested.
pub struct Silence {
    _hook: Override<emit_log_hook_type>,
    _level: Override<i32>,
}

impl Silence {
    pub fn begin() -> Self {
        // SAFETY: both are variables of the main thread.
        unsafe {
            NEXT_HOOK.set(pg_sys::emit_log_hook);
            // The hook sees only what is bound for the log.
            let level =
                if pg_sys::log_min_messages < LOG { pg_sys::log_min_messages } else { INFO };
            Self {
                _hook: Override::new(&raw mut pg_sys::emit_log_hook, Some(drop_message as _)),
                _level: Override::new(&raw mut pg_sys::log_min_messages, level),
            }
        }
    }
}

unsafe extern "C-unwind" fn drop_message(message: *mut ErrorData) {
    // SAFETY: PostgreSQL passes a live message, and reads the two flags after the hook.
    unsafe {
        if (INFO..pg_sys::PGERROR as i32).contains(&(*message).elevel) {
            COUNT.set(COUNT.get() + u64::from((*message).output_to_client));
            ((*message).output_to_client, (*message).output_to_server) = (false, false);
        } else if let Some(next) = NEXT_HOOK.get() {
            next(message);
        }
    }
}
