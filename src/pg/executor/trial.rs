//! Runs a statement for its time alone: read-only, rolled back, and stopped at a limit.

use crate::pg::executor::attempt::{self, Ended};
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::{Query, RangeEntry};
use crate::pg::parser::statement::Analysed;
use crate::pg::utils::text::c_string;
use crate::pg::utils::unwind::Failure;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, ParamListInfo, PlanState};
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

    /// Reads each text as its parameter's type. A parameter whose type the statement leaves open is text.
    pub fn values(&self, texts: &[Option<Vec<u8>>]) -> Values {
        let list = self.null_parameters();
        for (at, text) in texts.iter().enumerate().take(self.parameters.len()) {
            // SAFETY: the list has this parameter, and an input function takes a string.
            unsafe {
                let parameter = &mut *(*list).params.as_mut_ptr().add(at);
                let Some(text) = text.as_ref().filter(|_| parameter.ptype != pg_sys::InvalidOid)
                else {
                    continue;
                };
                let (mut function, mut argument) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
                pg_sys::getTypeInputInfo(parameter.ptype, &mut function, &mut argument);
                let text = pg_sys::pstrdup(c_string(text).as_ptr());
                parameter.value = pg_sys::OidInputFunctionCall(function, text, argument, -1);
                parameter.isnull = false;
            }
        }
        Values(list)
    }

    /// The statement's one query, or why running it could change something.
    pub fn reading_query(&self) -> Result<Query, &'static str> {
        let &[query] = &self.queries[..] else { return Err("it writes") };
        // SAFETY: the query is live.
        unsafe {
            if (*query.0).commandType != CmdType::CMD_SELECT || (*query.0).hasModifyingCTE {
                return Err("it writes");
            }
            if pg_sys::contain_volatile_functions(query.0.cast()) {
                return Err("it calls a volatile function");
            }
        }
        Ok(query)
    }

    /// Why a plan of the statement must not be run on trial, if so. Only the plan lists the locks and
    /// the partitions of all query levels.
    pub fn objection(&self, plan: Statement) -> Option<&'static str> {
        // SAFETY: the plan and its range table are live.
        unsafe {
            let is_foreign =
                |entry: RangeEntry| (*entry.0).relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE;
            if !(*plan.0).rowMarks.is_null() {
                return Some("it locks rows");
            }
            // A connection that is stopped at the wrong moment is lost for the transaction.
            plan.range_table().any(is_foreign).then_some("it reads a foreign table")
        }
    }

    pub fn plan_for(&self, query: Query, values: Values) -> crate::pg::parser::statement::Planned {
        self.plan(query, values.0)
    }

    /// Runs a plan to its end, and returns how long that took.
    pub fn run(&self, plan: Statement, values: Values, run: &Run) -> Duration {
        let started = Instant::now();
        let execution =
            self.execution(plan, values.0, pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32);
        // SAFETY: these are the executor's steps, in order.
        unsafe {
            pg_sys::ExecutorStart(execution, 0);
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
