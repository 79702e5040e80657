//! Runs a plan for its time and its counts of rows alone. It writes nothing, and its rows go nowhere.

use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::execution::{COUNTING_ROWS, Execution, Inputs, start_past_hooks};
use crate::pg::executor::states::{NodeState, NodeWork};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::repeatable::UNREAD_CTE;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::{in_memory, overriding};
use crate::pg::version::run_executor;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, PlanState, QueryDesc, TupleTableSlot};
use std::cell::{Cell, OnceCell};
use std::ffi::CStr;
use std::time::{Duration, Instant};

/// A run that has begun. Its counts stay readable after an error has ended it.
#[derive(Default)]
pub struct Trial {
    execution: Cell<Option<Execution>>,
    work: OnceCell<Vec<NodeWork>>,
}

impl Trial {
    /// Runs the part of a plan that finds its rows, on the inputs' snapshot, and returns how long that
    /// took. It must be inside an attempt. Other extensions see only a trial that a user has asked for.
    pub fn find_rows(&self, plan: Statement, text: &CStr, inputs: Inputs) -> Duration {
        let is_asked = attempt::running().expect("a trial is rolled back") == Purpose::Asked;
        let started = Instant::now();
        // SAFETY: these are the executor's steps, in order. The end of the attempt restores `XactReadOnly`.
        unsafe {
            let execution = inputs.execution(plan.only_finding_rows(), text, COUNTING_ROWS).0;
            let run = || {
                self.execution.set(Some(Execution(execution)));
                run_executor(execution, inputs.rows, is_asked);
                read_unread_ctes(execution);
                self.work();
            };
            if is_asked {
                // The range table still asks for the right to write, which the executor checks.
                let may_write = overriding(&raw mut pg_sys::XactReadOnly, false);
                pg_sys::ExecutorStart(execution, 0);
                drop(may_write);
                run();
                pg_sys::ExecutorFinish(execution);
                pg_sys::ExecutorEnd(execution);
            } else {
                attempt::in_parallel_mode(|| {
                    start_past_hooks(execution);
                    run();
                    pg_sys::standard_ExecutorFinish(execution);
                    pg_sys::standard_ExecutorEnd(execution);
                });
            }
            pg_sys::FreeQueryDesc(execution);
        }
        started.elapsed()
    }

    pub fn work(&self) -> &[NodeWork] {
        self.work.get_or_init(|| self.execution.get().map_or_else(Vec::new, Execution::work))
    }
}

/// The statement would run a CTE that writes to its end, even if nothing reads it.
unsafe fn read_unread_ctes(execution: *mut QueryDesc) {
    let calls = Execution(execution).top().into_iter().flat_map(NodeState::init_plans);
    for call in calls.filter(|call| call.subplan().name().ends_with(UNREAD_CTE.to_bytes())) {
        // SAFETY: the executor has started, and nothing has read this CTE.
        unsafe {
            in_memory((*(*execution).estate).es_query_cxt, || for_each_row(call.top().0, |_| {}))
        }
    }
}

/// `ExecutePlan`, without its junk filter.
///
/// # Safety
/// The node is live and has not been run. An error may jump over `take`.
pub unsafe fn for_each_row(top: *mut PlanState, take: impl FnMut(*mut TupleTableSlot)) {
    // SAFETY: the caller's promise.
    unsafe {
        pg_guard_ffi_boundary(|| {
            if !(*top).chgParam.is_null() {
                unguarded!(ExecReScan(top));
            }
            let next = || (*top).ExecProcNode.map(|next| next(top)).filter(|&slot| is_row(slot));
            std::iter::from_fn(next).for_each(take);
        })
    }
}

/// # Safety
/// The slot is null or live.
pub(in crate::pg) unsafe fn is_row(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: the caller's promise.
    unsafe { slot.as_ref() }
        .is_some_and(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0)
}

/// Until the attempt that is running ends, a function that writes raises an error.
pub fn make_read_only() {
    assert!(attempt::running().is_some(), "only a rollback undoes this");
    // SAFETY: the end of the subtransaction restores it.
    unsafe { pg_sys::XactReadOnly = true };
}
