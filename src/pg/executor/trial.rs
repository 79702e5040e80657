//! Runs a plan for its time and its counts of rows alone. It writes nothing, and its rows go nowhere.

use super::attempt::{self, Purpose};
use super::execution::{Execution, Inputs, start_past_hooks};
use crate::pg::nodes::repeatable::UNREAD_CTE;
use crate::pg::nodes::{Expr, List, Plan, Statement, Wrap};
use crate::pg::utils::Override;
use crate::pg::version::run_executor;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, PlanState, QueryDesc, TupleTableSlot};
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell};
use std::ffi::{CStr, c_void};
use std::time::{Duration, Instant};

/// The rows that a plan node has given, in all processes and loops.
#[derive(Clone, Copy)]
pub struct Output {
    pub rows: f64,
    pub loops: f64,
}

pub type Outputs = FxHashMap<Plan, Output>;

/// A run that has begun. Its counts stay readable after an error has ended it.
#[derive(Default)]
pub struct Run {
    execution: Cell<Option<*mut QueryDesc>>,
    outputs: OnceCell<Outputs>,
}

impl Run {
    /// Runs the part of a plan that finds its rows, on the active snapshot, and returns how long that
    /// took. It must be inside an attempt. Other extensions see only a trial that a user has asked for.
    pub fn find_rows(&self, plan: Statement, text: &CStr, inputs: Inputs) -> Duration {
        let is_asked = attempt::running().expect("a trial is rolled back") == Purpose::Asked;
        let started = Instant::now();
        // SAFETY: these are the executor's steps, in order. The end of the attempt restores `XactReadOnly`.
        unsafe {
            let execution = pg_sys::CreateQueryDesc(
                plan.only_finding_rows().0,
                text.as_ptr(),
                pg_sys::GetActiveSnapshot(),
                std::ptr::null_mut(),
                pg_sys::None_Receiver,
                inputs.values,
                inputs.environment,
                pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32,
            );
            let run = || {
                self.execution.set(Some(execution));
                run_executor(execution, inputs.rows, is_asked);
                read_unread_ctes(execution);
                self.outputs();
            };
            if is_asked {
                // The range table still asks for the right to write, which the executor checks.
                let may_write = Override::new(&raw mut pg_sys::XactReadOnly, false);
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

    /// The memory context in which the run began must still exist.
    pub fn outputs(&self) -> &Outputs {
        // SAFETY: the executor has started, and its memory has not been freed.
        let read = |execution: *mut QueryDesc| unsafe { outputs_below((*execution).planstate) };
        self.outputs.get_or_init(|| self.execution.take().map(read).unwrap_or_default())
    }
}

impl Execution {
    /// There are none unless its rows are counted.
    pub fn outputs(self) -> Outputs {
        // SAFETY: the field is null until the executor starts, and again once it has ended.
        unsafe {
            Some((*self.0).planstate).filter(|top| !top.is_null()).map(|top| outputs_below(top))
        }
        .unwrap_or_default()
    }
}

/// # Safety
/// The node is live.
unsafe fn outputs_below(top: *mut PlanState) -> Outputs {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn collect(state: *mut PlanState, outputs: *mut c_void) -> bool {
        // SAFETY: the walker passes live states, and the map below.
        unsafe {
            if let Some(counts) = (*state).instrument.as_ref() {
                let loops = counts.nloops + f64::from(counts.running);
                let output = Output { rows: counts.ntuples + counts.tuplecount, loops };
                (*outputs.cast::<Outputs>()).insert(Plan((*state).plan), output);
            }
            pg_sys::planstate_tree_walker(state, Some(collect), outputs)
        }
    }
    let mut outputs = Outputs::default();
    // SAFETY: the caller's promise.
    unsafe { pg_guard_ffi_boundary(|| collect(top, (&raw mut outputs).cast())) };
    outputs
}

/// The statement would run a CTE that writes to its end, even if nothing reads it.
unsafe fn read_unread_ctes(execution: *mut QueryDesc) {
    // SAFETY: the executor has started, and the field is a list of `SubPlanState`.
    unsafe {
        let memory = (*(*execution).estate).es_query_cxt;
        let _memory = Override::new(&raw mut pg_sys::CurrentMemoryContext, memory);
        for call in List::<Expr>::wrap((*(*execution).planstate).initPlan) {
            let call = &*call.0.cast::<pg_sys::SubPlanState>();
            let name = (*call.subplan).plan_name.as_ref().map_or(c"", |name| CStr::from_ptr(name));
            if name.to_bytes().ends_with(UNREAD_CTE.to_bytes()) {
                for_each_row(call.planstate, |_| {});
            }
        }
    }
}

/// `ExecutePlan`, without its junk filter.
///
/// # Safety
/// The node is live and has not been run. An error may jump over `take`.
pub(super) unsafe fn for_each_row(top: *mut PlanState, mut take: impl FnMut(*mut TupleTableSlot)) {
    unsafe extern "C-unwind" {
        fn ExecReScan(_: *mut PlanState);
    }
    // SAFETY: the caller's promise.
    unsafe {
        pg_guard_ffi_boundary(|| {
            if !(*top).chgParam.is_null() {
                ExecReScan(top);
            }
            while let Some(slot) =
                (*top).ExecProcNode.map(|next| next(top)).filter(|&slot| is_row(slot))
            {
                take(slot);
            }
        })
    }
}

/// # Safety
/// The slot is null or live.
pub(super) unsafe fn is_row(slot: *mut TupleTableSlot) -> bool {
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
