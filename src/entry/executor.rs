//! The executor's hooks, which watch a run and count the use of pins.

use crate::pg::executor::execution::Execution;
use crate::pg::executor::trial::new_memory_context;
use crate::pg::executor::{attempt, watch};
use crate::pg::nodes::carrier::PlanSource;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::unwind::{catch_own_panic, guarded};
use crate::pins::usage;
use crate::rescue::replacement;
use crate::{rescue, settings};
use pgrx::pg_sys::{self, MemoryContext, QueryDesc, ScanDirection};
use std::cell::Cell;
use std::ffi::c_int;

static mut NEXT_START: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_RUN: pg_sys::ExecutorRun_hook_type = None;
static mut NEXT_END: pg_sys::ExecutorEnd_hook_type = None;

/// A cursor that can scroll asks for these.
const REREADS: u32 = pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_MARK;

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
        if !settings::enabled() || attempt::is_running() {
            return next(raw, flags);
        }
        let execution = Execution::wrap(raw);
        let (given, is_run) =
            (execution.plan(), flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0);
        if is_run {
            given.pin_tags().for_each(usage::count);
        }
        let is_wanted = |source: &PlanSource| source.is_for_custom_pin || settings::rescue();
        let Some(source) = given.source().filter(is_wanted).filter(|_| flags as u32 & REREADS == 0)
        else {
            return next(raw, flags);
        };
        let remembered = Cell::new(None);
        let replace = || match source.is_for_custom_pin {
            true => replacement::for_custom_pin(execution, source),
            false => replacement::recall(execution, source, is_run)
                .inspect(|&own| remembered.set(Some(own)))
                .map(|own| own.plan),
        };
        let may_replace = source.is_for_custom_pin || replacement::may_be_remembered(source);
        let replaced = may_replace.then(|| guarded(|| in_own_memory(replace))).flatten();
        if let Some((plan, _)) = replaced {
            (*raw).plannedstmt = plan.as_ptr();
        }
        next(raw, flags);
        guarded(|| {
            if let Some((_, memory)) = replaced {
                pg_sys::MemoryContextSetParent(memory, (*(*raw).estate).es_query_cxt);
            }
            let referee = (!source.is_for_custom_pin)
                .then(|| rescue::referee(execution, source, remembered.get()));
            watch::attach(execution, given, referee);
        });
    }
}

/// The plan gets a memory context of its own, to be freed with its executor.
unsafe fn in_own_memory(
    plan: impl FnOnce() -> Option<Statement>,
) -> Option<(Statement, MemoryContext)> {
    let memory = new_memory_context();
    // SAFETY: the context is new. On an error, its parent's end deletes it.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(memory);
        let plan = catch_own_panic(plan).ok().flatten();
        pg_sys::MemoryContextSwitchTo(outer);
        if plan.is_none() {
            pg_sys::MemoryContextDelete(memory);
        }
        Some((plan?, memory))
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
