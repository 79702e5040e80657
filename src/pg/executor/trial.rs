//! Runs a statement for its time alone: read-only, rolled back, and stopped at a limit.

use crate::pg::executor::attempt::{self, Ended};
use crate::pg::nodes::Query;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::parser::statement::{Analysed, Planned};
use crate::pg::utils::overriding::Override;
use crate::pg::utils::text::c_string;
use crate::pg::utils::unwind::Failure;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, ParamListInfo, PlanState};
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell};
use std::ffi::c_void;
use std::time::{Duration, Instant};

/// Runs `work` read-only, and discards it. `Ok(None)` if it took longer than `limit`.
pub fn within<T>(limit: Duration, work: impl FnOnce() -> T) -> Result<Option<T>, Failure> {
    let read_only = || {
        // SAFETY: the end of the subtransaction restores it.
        unsafe { pg_sys::XactReadOnly = true };
        work()
    };
    match attempt::discarding(Some(limit), read_only) {
        Ok(result) => Ok(Some(result)),
        Err(Ended::Stopped) => Ok(None),
        Err(Ended::Failed(failure)) => Err(failure),
    }
}

/// A child of the current memory context.
pub fn new_memory_context() -> pg_sys::MemoryContext {
    let [least, first, most] = [
        pg_sys::ALLOCSET_DEFAULT_MINSIZE,
        pg_sys::ALLOCSET_DEFAULT_INITSIZE,
        pg_sys::ALLOCSET_DEFAULT_MAXSIZE,
    ]
    .map(|size| size as usize);
    // SAFETY: the name is static.
    unsafe {
        pg_sys::AllocSetContextCreateInternal(
            pg_sys::CurrentMemoryContext,
            c"qjoin".as_ptr(),
            least,
            first,
            most,
        )
    }
}

/// Runs `work` in a memory context that is deleted afterwards.
pub fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    let scratch = new_memory_context();
    // SAFETY: the context is live. On an error, its parent's end deletes it.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(scratch);
        let result = work();
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// Raises an error if the text is no value of the type.
pub(in crate::pg) fn read_value(type_id: pg_sys::Oid, text: &[u8]) -> pg_sys::Datum {
    let (mut function, mut argument) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    // SAFETY: an input function takes a string, and may keep pointers into it.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut function, &mut argument);
        pg_sys::OidInputFunctionCall(
            function,
            pg_sys::pstrdup(c_string(text).as_ptr()),
            argument,
            -1,
        )
    }
}

/// One value for each of a statement's parameters.
#[derive(Clone, Copy)]
pub struct Values(ParamListInfo);

/// The rows that a plan node has given, in all processes and loops.
#[derive(Clone, Copy)]
pub struct Output {
    pub rows: f64,
    pub loops: f64,
}

/// A run that has begun. Its state stays readable after an error has ended it.
#[derive(Default)]
pub struct Run {
    execution: Cell<Option<*mut pg_sys::QueryDesc>>,
    outputs: OnceCell<FxHashMap<Plan, Output>>,
}

impl Analysed {
    pub fn parameter_count(&self) -> usize {
        self.parameters.len()
    }

    /// Reads each text as its parameter's type.
    pub fn values(&self, texts: &[Option<Vec<u8>>]) -> Values {
        let list = self.null_parameters();
        for (at, text) in texts.iter().enumerate().take(self.parameters.len()) {
            // SAFETY: the list has this parameter.
            unsafe {
                let parameter = &mut *(*list).params.as_mut_ptr().add(at);
                let Some(text) = text.as_ref().filter(|_| parameter.ptype != pg_sys::InvalidOid)
                else {
                    continue;
                };
                parameter.value = read_value(parameter.ptype, text);
                parameter.isnull = false;
            }
        }
        Values(list)
    }

    /// The statement's one query, or why finding its rows could change something.
    pub fn query_for_trials(&self) -> Result<Query, &'static str> {
        let &[query] = &self.queries[..] else {
            return Err("a rule makes it several statements, or none");
        };
        // SAFETY: the query is live.
        if unsafe { (*query.0).hasModifyingCTE } {
            return Err("it writes in a WITH clause");
        }
        if query.without_written_values().is_volatile() {
            return Err("it calls a volatile function");
        }
        Ok(query)
    }

    /// Without values, it makes the generic plan.
    pub fn plan_for(&self, query: Query, values: Option<Values>) -> Planned {
        self.plan(query, values.map_or(std::ptr::null_mut(), |values| values.0))
    }

    /// Runs the part of a plan that finds its rows, and returns how long that took.
    pub fn run(&self, plan: Statement, values: Values, run: &Run) -> Duration {
        let started = Instant::now();
        let execution = self.execution(
            plan.only_finding_rows(),
            values.0,
            pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32,
        );
        // SAFETY: these are the executor's steps, in order.
        unsafe {
            // The range table still asks for the right to write, which the executor checks.
            let may_write = Override::new(&raw mut pg_sys::XactReadOnly, false);
            pg_sys::ExecutorStart(execution, 0);
            drop(may_write);
            run.execution.set(Some(execution));
            crate::pg::version::run_executor(execution);
            pg_sys::ExecutorFinish(execution);
            run.outputs();
            pg_sys::ExecutorEnd(execution);
            pg_sys::FreeQueryDesc(execution);
        }
        started.elapsed()
    }
}

impl Run {
    /// The memory context in which the run began must still exist.
    pub fn outputs(&self) -> &FxHashMap<Plan, Output> {
        #[pgrx::pg_guard]
        unsafe extern "C-unwind" fn collect(state: *mut PlanState, outputs: *mut c_void) -> bool {
            // SAFETY: the walker passes live states, and the map below.
            unsafe {
                if let Some(counts) = (*state).instrument.as_ref() {
                    let loops = counts.nloops + f64::from(counts.running);
                    let output = Output { rows: counts.ntuples + counts.tuplecount, loops };
                    (*outputs.cast::<FxHashMap<Plan, Output>>())
                        .insert(Plan((*state).plan), output);
                }
                pg_sys::planstate_tree_walker(state, Some(collect), outputs)
            }
        }
        self.outputs.get_or_init(|| {
            let mut outputs = FxHashMap::default();
            if let Some(execution) = self.execution.take() {
                // SAFETY: the executor has started, and its memory has not been freed.
                unsafe {
                    pg_guard_ffi_boundary(|| {
                        collect((*execution).planstate, (&raw mut outputs).cast())
                    })
                };
            }
            outputs
        })
    }
}

/// How many pages this process has had to fetch from outside PostgreSQL's buffers.
pub fn pages_fetched() -> i64 {
    // SAFETY: a plain read on the main thread.
    unsafe { pg_sys::pgBufferUsage }.shared_blks_read
}
