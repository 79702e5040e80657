//! The executor's hooks, which watch a run and count the use of pins.

use crate::alternatives::running::Running;
use crate::pg::executor::attempt::{self, Purpose};
use crate::pg::executor::execution::Execution;
use crate::pg::executor::watch;
use crate::pg::{Wrap, catch_own_panic, guarded, new_context};
use crate::pins::usage::{self, Tags};
use crate::settings;
use crate::supervision::Supervision;
use pgrx::pg_sys::{self, MemoryContext, QueryDesc, ScanDirection};
use std::ffi::c_int;

static mut NEXT_START: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_RUN: pg_sys::ExecutorRun_hook_type = None;
static mut NEXT_END: pg_sys::ExecutorEnd_hook_type = None;

unsafe extern "C-unwind" {
    fn standard_ExecutorStart(_: *mut QueryDesc, _: c_int);
    fn standard_ExecutorEnd(_: *mut QueryDesc);
}

/// # Safety
/// Called once, on the main thread.
pub(super) unsafe fn install() {
    // SAFETY: the caller's promise.
    unsafe {
        NEXT_START = (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start));
        NEXT_RUN = (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run));
        NEXT_END = (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(end));
    }
}

unsafe extern "C-unwind" fn start(raw: *mut QueryDesc, flags: c_int) {
    // SAFETY: PostgreSQL passes a live execution. What is kept here across `next` owns nothing.
    unsafe {
        let next = NEXT_START.unwrap_or(standard_ExecutorStart);
        let execution = Execution::wrap(raw);
        if attempt::running().is_some() {
            guarded(|| {
                if execution.plan().has_foreign_table() {
                    attempt::refuse_foreign_table();
                }
                // pg_stat_statements passes over a plan without an identifier.
                if attempt::running() == Some(Purpose::Trial) {
                    (*raw).plannedstmt = execution.plan().without_query_id().as_ptr();
                }
            });
            return next(raw, flags);
        }
        let prepared = settings::enabled().then(|| guarded(|| prepare(execution, flags as u32)));
        let Some((supervision, memory)) = prepared.flatten() else { return next(raw, flags) };
        let given = execution.plan();
        (*raw).plannedstmt = supervision.replacement.unwrap_or(given).as_ptr();
        next(raw, flags);
        guarded(|| {
            pg_sys::MemoryContextSetParent(memory, (*(*raw).estate).es_query_cxt);
            supervision.note_executor_started();
            watch::attach(execution, given, Box::new(supervision));
        });
    }
}

/// A replacement gets a memory context of its own, to be freed with its executor.
unsafe fn prepare(execution: Execution, flags: u32) -> Option<(Supervision, MemoryContext)> {
    let is_run = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0;
    if let Some(Tags(tags)) = execution.plan().attached().filter(|_| is_run) {
        tags.into_iter().for_each(usage::count);
    }
    let mut running = Running::new(execution)?;
    // PostgreSQL lets a cursor scroll if the given plan can, so its replacement must too.
    if flags & pg_sys::EXEC_FLAG_BACKWARD != 0 {
        running.source.cursor_options |= pg_sys::CURSOR_OPT_SCROLL as i32;
    }
    let memory = new_context();
    // SAFETY: the context is new. On an error, its parent's end deletes it.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(memory);
        let supervision = catch_own_panic(|| Supervision::new(running, is_run));
        pg_sys::MemoryContextSwitchTo(outer);
        Some((supervision.ok()?, memory))
    }
}

macro_rules! run_hook {
    ($($once:ident)?) => {
        unsafe extern "C-unwind" fn run(raw: *mut QueryDesc, direction: ScanDirection::Type, count: u64, $($once: bool)?) {
            unsafe extern "C-unwind" {
                fn standard_ExecutorRun(_: *mut QueryDesc, _: ScanDirection::Type, _: u64, $($once: bool)?);
            }
            // SAFETY: the arguments go on unchanged.
            unsafe {
                let next = || NEXT_RUN.unwrap_or(standard_ExecutorRun)(raw, direction, count, $($once)?);
                let is_forward = direction == ScanDirection::ForwardScanDirection;
                watch::run(Execution::wrap(raw), is_forward, count, next);
            }
        }
    };
}

#[cfg(not(feature = "pg18"))]
run_hook!(execute_once);
#[cfg(feature = "pg18")]
run_hook!();

unsafe extern "C-unwind" fn end(raw: *mut QueryDesc) {
    // SAFETY: the argument goes on unchanged.
    unsafe { watch::end(Execution::wrap(raw), || NEXT_END.unwrap_or(standard_ExecutorEnd)(raw)) }
}
