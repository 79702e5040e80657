//! Runs a plan for its time and its counts of rows alone. The plan only reads, and its rows go nowhere.

use crate::pg::executor::attempt::{self, Purpose};
use crate::pg::executor::execution::{COUNTING_ROWS, Execution, Inputs, start_past_hooks};
use crate::pg::executor::read_only;
use crate::pg::executor::states::{NodeState, NodeWork, Nodes};
use crate::pg::nodes::finding::UNREAD_CTE;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::{in_memory, overriding};
use crate::pg::utils::unwind::Failure;
use crate::pg::version::run_executor;
use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, NodeTag, PlanState, TupleTableSlot};
use std::cell::{Cell, OnceCell};
use std::ffi::CStr;
use std::time::Duration;

/// A run that has begun. Its counts stay readable after an error has ended it.
#[derive(Default)]
pub struct Trial {
    /// `None` until the executor has started.
    execution: Cell<Option<Execution>>,
    /// The counts, once they have been read.
    work: OnceCell<Vec<NodeWork>>,
}

impl Trial {
    /// Runs the plan of a query from `Query::finding_rows` on the inputs' snapshot, and returns how long that
    /// took. It must be inside an attempt. Other extensions see only a trial that a user has asked for.
    pub fn run(&self, plan: Statement, text: &CStr, inputs: Inputs) -> Duration {
        assert!(plan.result_relations().is_empty(), "a trial must not write");
        let is_asked = attempt::running().expect("a trial is rolled back") == Purpose::Asked;
        let started = Instant::now();
        let execution = inputs.execution(plan, text, COUNTING_ROWS);
        // SAFETY: these are the executor's steps, in order. The end of the attempt restores `XactReadOnly`.
        unsafe {
            if is_asked {
                // The range table still asks for the right to write, which the executor checks.
                let may_write = read_only::lifted_for_check();
                pg_sys::ExecutorStart(execution.0, 0);
                drop(may_write);
                self.read_rows(execution, inputs.rows, true);
                pg_sys::ExecutorFinish(execution.0);
                pg_sys::ExecutorEnd(execution.0);
            } else {
                start_past_hooks(execution.0);
                attempt::without_messages(|| self.read_rows(execution, inputs.rows, false));
                pg_sys::standard_ExecutorFinish(execution.0);
                pg_sys::standard_ExecutorEnd(execution.0);
            }
            pg_sys::FreeQueryDesc(execution.0);
        }
        started.elapsed()
    }

    /// Reads this many rows, or all for 0, and keeps the counts.
    ///
    /// # Safety
    /// The executor has started, and has not run.
    unsafe fn read_rows(&self, execution: Execution, rows: u64, uses_hooks: bool) {
        self.execution.set(Some(execution));
        // SAFETY: the caller's promise. The attempt is rolled back after an error.
        unsafe {
            if let Err(failure) = Failure::catch(|| run_executor(execution.0, rows, uses_hooks)) {
                if failure.code() == Some(ERRCODE_QUERY_CANCELED) {
                    end_workers(execution);
                }
                failure.raise();
            }
            read_unread_ctes(execution);
        }
        // The counts go with the executor, so they are read before it ends.
        self.work();
    }

    /// What each node has done. After an error, the executor's memory must still be there.
    pub fn work(&self) -> &[NodeWork] {
        self.work.get_or_init(|| self.execution.get().map_or_else(Vec::new, Execution::work))
    }
}

/// The first fields of the struct in `execParallel.h`, for which pgrx has no binding.
#[repr(C)]
struct ParallelExecutorInfo {
    plan: *mut PlanState,
    context: *mut pg_sys::ParallelContext,
}

/// Ends the workers of a stopped run, and waits until they are gone.
///
/// The rollback would end them too, but it first removes the memory that the plan shares with them. A worker
/// that is still starting would log an error about that.
///
/// # Safety
/// The run has been ended by a cancel's error, which PostgreSQL raises only where it holds no lock.
unsafe fn end_workers(execution: Execution) {
    let Some(top) = execution.top() else { return };
    // SAFETY: the nodes are live until the rollback, and each cast follows the tag.
    unsafe {
        // The attempt's alarm keeps ringing, and must not end this wait.
        let holdoff = &raw mut pg_sys::InterruptHoldoffCount;
        let _held = overriding(holdoff, *holdoff + 1);
        for node in &Nodes::below(top).all {
            let state = node.state.0;
            let parallel = match (*state).type_ {
                NodeTag::T_GatherState => (*state.cast::<pg_sys::GatherState>()).pei,
                NodeTag::T_GatherMergeState => (*state.cast::<pg_sys::GatherMergeState>()).pei,
                _ => continue,
            };
            if let Some(parallel) = parallel.cast::<ParallelExecutorInfo>().as_ref() {
                end_workers_of(parallel.context);
            }
        }
    }
}

/// The steps of `DestroyParallelContext` that concern the workers. It passes over what has been done here.
///
/// # Safety
/// The context is live, and interrupts are held.
unsafe fn end_workers_of(context: *mut pg_sys::ParallelContext) {
    // SAFETY: the caller's promise. A worker keeps its handle for as long as it has its queue.
    unsafe {
        let mut handles = Vec::new();
        for at in 0..(*context).nworkers_launched as usize {
            let worker = &mut *(*context).worker.add(at);
            if worker.error_mqh.is_null() {
                continue;
            }
            pg_sys::TerminateBackgroundWorker(worker.bgwhandle);
            // Otherwise the worker could wait for room to send its last message.
            pg_sys::shm_mq_detach(worker.error_mqh);
            worker.error_mqh = std::ptr::null_mut();
            handles.push(worker.bgwhandle);
        }
        for handle in handles {
            pg_sys::WaitForBackgroundWorkerShutdown(handle);
        }
    }
}

/// Runs the stand-ins for CTEs that write and that nothing reads. The statement would run those to their end too.
///
/// # Safety
/// The executor has started, and has not ended.
unsafe fn read_unread_ctes(execution: Execution) {
    let calls = execution.top().into_iter().flat_map(NodeState::init_plans);
    for call in calls.filter(|call| call.subplan().name().ends_with(UNREAD_CTE.to_bytes())) {
        // SAFETY: the caller's promise, and nothing has read this CTE.
        unsafe {
            let memory = (*(*execution.0).estate).es_query_cxt;
            in_memory(memory, || for_each_row(call.top().0, |_| {}));
        }
    }
}

/// Passes each row of a node to `take`. It is `ExecutePlan`, without its junk filter.
///
/// # Safety
/// The node is live and has not been run. An error may jump over `take`.
pub unsafe fn for_each_row(top: *mut PlanState, mut take: impl FnMut(*mut TupleTableSlot)) {
    // SAFETY: the caller's promise.
    unsafe {
        pg_guard_ffi_boundary(|| {
            if !(*top).chgParam.is_null() {
                unguarded!(ExecReScan(top));
            }
            while let Some(next_row) = (*top).ExecProcNode {
                let slot = next_row(top);
                if !is_row(slot) {
                    break;
                }
                take(slot);
            }
        })
    }
}

/// `!TupIsNull`.
///
/// # Safety
/// The slot is null or live.
pub(in crate::pg) unsafe fn is_row(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: the caller's promise.
    let slot = unsafe { slot.as_ref() };
    slot.is_some_and(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0)
}

/// Until the attempt that is running ends, a function that writes raises an error.
pub fn make_read_only() {
    assert!(attempt::running().is_some(), "only a rollback undoes this");
    // SAFETY: the end of the subtransaction restores it.
    unsafe { pg_sys::XactReadOnly = true };
}
