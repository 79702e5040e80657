//! The executor's hooks, which watch a run and count the use of pins.

use crate::alternatives::running::Running;
use crate::entry::utility;
use crate::pg::executor::attempt::guard;
use crate::pg::executor::execution::Execution;
use crate::pg::executor::{attempt, meter, watch};
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::clock;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::{in_memory, new_context};
use crate::pg::utils::unwind::{catch_own_panic, guarded};
use crate::pg::version;
use crate::pins::usage;
use crate::pins::usage::Tags;
use crate::supervision::execution::Supervision;
use crate::{settings, supervision};
use pgrx::pg_sys::{self, MemoryContext, QueryDesc, ScanDirection};
use std::ffi::c_int;

static mut NEXT_START: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_RUN: pg_sys::ExecutorRun_hook_type = None;
static mut NEXT_FINISH: pg_sys::ExecutorFinish_hook_type = None;
static mut NEXT_END: pg_sys::ExecutorEnd_hook_type = None;

/// Called once, when the library is loaded.
pub(super) fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT_START = pg_sys::ExecutorStart_hook;
        pg_sys::ExecutorStart_hook = Some(start);
        NEXT_RUN = pg_sys::ExecutorRun_hook;
        pg_sys::ExecutorRun_hook = Some(run);
        NEXT_FINISH = pg_sys::ExecutorFinish_hook;
        pg_sys::ExecutorFinish_hook = Some(finish);
        NEXT_END = pg_sys::ExecutorEnd_hook;
        pg_sys::ExecutorEnd_hook = Some(end);
    }
}

unsafe extern "C-unwind" fn start(raw: *mut QueryDesc, flags: c_int) {
    // SAFETY: PostgreSQL passes a live execution. What is kept here across `next` owns nothing.
    unsafe {
        let execution = Execution::wrap(raw);
        let next = move || {
            unguarded!(NEXT_START or standard_ExecutorStart(raw, flags));
            if clock::counts_work() {
                guarded(|| meter::attach(execution));
            }
        };
        if attempt::running().is_some() {
            // This is the body of an SQL function. pg_stat_statements passes over a plan without an identifier.
            if attempt::is_unasked() {
                guarded(|| guard::check_statement(Some(execution.plan())));
                (*raw).plannedstmt = guarded(|| execution.plan().without_query_id()).as_ptr();
            }
            return next();
        }
        // A plan that was cached while qjoin was on may still fail, and must then be dropped.
        let may_be_qjoins = settings::enabled() || supervision::has_numbered_plans();
        let prepared = may_be_qjoins.then(|| guarded(|| prepare(execution, flags as u32)));
        let Some((mut supervision, memory)) = prepared.flatten() else { return next() };
        let given = execution.plan();
        (*raw).plannedstmt = supervision.replacement.unwrap_or(given).as_ptr();
        next();
        guarded(|| {
            pg_sys::MemoryContextSetParent(memory, (*(*raw).estate).es_query_cxt);
            supervision.note_executor_started();
            watch::attach(execution, given, Box::new(supervision));
        });
    }
}

/// A replacement gets a memory context of its own, to be freed with its executor.
fn prepare(execution: Execution, flags: u32) -> Option<(Supervision, MemoryContext)> {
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
    let is_explained = utility::is_inside_explain();
    // SAFETY: the context lasts as long as the execution. On an error, its parent's end deletes it.
    let supervision = unsafe {
        in_memory(memory, || catch_own_panic(|| Supervision::new(running, is_run, is_explained)))
    };
    Some((supervision.ok()?, memory))
}

#[cfg(not(feature = "pg18"))]
unsafe extern "C-unwind" fn run(
    raw: *mut QueryDesc,
    way: ScanDirection::Type,
    count: u64,
    once: bool,
) {
    // SAFETY: the arguments go on unchanged.
    unsafe {
        let next = || unguarded!(NEXT_RUN or standard_ExecutorRun(raw, way, count, once));
        watch::run(Execution::wrap(raw), way == ScanDirection::ForwardScanDirection, count, next);
    }
}

#[cfg(feature = "pg18")]
unsafe extern "C-unwind" fn run(raw: *mut QueryDesc, way: ScanDirection::Type, count: u64) {
    // SAFETY: the arguments go on unchanged.
    unsafe {
        let next = || unguarded!(NEXT_RUN or standard_ExecutorRun(raw, way, count));
        watch::run(Execution::wrap(raw), way == ScanDirection::ForwardScanDirection, count, next);
    }
}

unsafe extern "C-unwind" fn finish(raw: *mut QueryDesc) {
    // SAFETY: the argument goes on unchanged.
    unsafe {
        watch::finish(
            Execution::wrap(raw),
            || unguarded!(NEXT_FINISH or standard_ExecutorFinish(raw)),
        )
    }
}

unsafe extern "C-unwind" fn end(raw: *mut QueryDesc) {
    // SAFETY: the argument goes on unchanged.
    unsafe {
        // EXPLAIN must be done with a rescue's winner before that is ended.
        if !version::HAS_PER_PLAN_HOOK {
            super::explain::note_executor_end(Execution::wrap(raw));
        }
        watch::end(Execution::wrap(raw), || unguarded!(NEXT_END or standard_ExecutorEnd(raw)))
    }
}
