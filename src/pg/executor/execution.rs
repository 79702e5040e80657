//! One execution of a plan, and what it takes to plan and run its statement again.

use crate::pg::executor::attempt::guard;
use crate::pg::executor::meter;
use crate::pg::executor::states::{NodeState, NodeWork, Nodes};
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{copy_node, nodes};
use crate::pg::utils::clock::{self, Instant};
use crate::pg::utils::scoped::{in_memory, new_context, overriding};
use pgrx::pg_sys::{self, None_Receiver, ParamListInfo, QueryDesc};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::time::Duration;

nodes! {
    Execution = QueryDesc {
        plan: Statement = plannedstmt, top: Option<NodeState> = planstate,
        instrumentation: i32 = instrument_options,
    }
}

/// What a statement is run with.
#[derive(Clone, Copy)]
pub struct Inputs {
    /// The values of its parameters.
    pub(in crate::pg) values: ParamListInfo,
    pub(in crate::pg) snapshot: pg_sys::Snapshot,
    /// How many rows its caller reads, or 0 for all.
    pub rows: u64,
}

impl Inputs {
    /// Makes an execution whose rows go nowhere. `instrumentation` is a set of `InstrumentOption` flags.
    pub(in crate::pg) fn execution(
        self,
        plan: Statement,
        text: &CStr,
        instrumentation: i32,
    ) -> Execution {
        let crosscheck_snapshot = null_mut();
        let environment = null_mut();
        // SAFETY: it only stores the pointers, and registers the snapshot.
        Execution(unsafe {
            pg_sys::CreateQueryDesc(
                plan.0,
                text.as_ptr(),
                self.snapshot,
                crosscheck_snapshot,
                None_Receiver,
                self.values,
                environment,
                instrumentation,
            )
        })
    }
}

/// The instrumentation that counts each node's rows and loops, and reads no clock.
pub(in crate::pg) const COUNTING_ROWS: i32 = pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32;

impl Execution {
    /// The text that the statement is a part of. It may hold other statements too.
    pub fn source_text(&self) -> &CStr {
        // SAFETY: the text is null, or a string that outlives the execution.
        unsafe { (*self.0).sourceText.as_ref().map_or(c"", |text| CStr::from_ptr(text)) }
    }

    /// The identifier that pg_stat_statements shows. Whether its field is signed depends on the version.
    pub fn query_id(self) -> i64 {
        // SAFETY: the plan is live.
        i64::from_ne_bytes(unsafe { (*self.plan().0).queryId }.to_ne_bytes())
    }

    /// What this execution runs with, for another that is to read all the rows.
    pub fn inputs(self) -> Inputs {
        // SAFETY: the execution is live.
        let execution = unsafe { &*self.0 };
        Inputs { values: execution.params, snapshot: execution.snapshot, rows: 0 }
    }

    /// Has every node count its rows. This takes effect only before the executor starts.
    pub fn count_rows(self) {
        // SAFETY: the execution is live.
        unsafe { (*self.0).instrument_options |= COUNTING_ROWS }
    }

    /// What each node has done so far. Its counts are 0 unless its rows are counted.
    pub fn work(self) -> Vec<NodeWork> {
        self.top().map_or_else(Vec::new, |top| Nodes::below(top).work(None))
    }

    pub fn has_parameters(self) -> bool {
        // SAFETY: the list is null or live.
        unsafe { (*self.0).params.as_ref() }.is_some_and(|list| list.numParams > 0)
    }
}

/// Starts the executor for a statement that other extensions have seen and allowed already.
///
/// # Safety
/// As for `ExecutorStart`.
pub(in crate::pg) unsafe fn start_past_hooks(execution: *mut QueryDesc) {
    // SAFETY: the caller's promise.
    unsafe {
        let _no_audit = overriding(&raw mut pg_sys::ExecutorCheckPerms_hook, None);
        let _no_calls_announced = guard::hide_calls();
        pg_sys::standard_ExecutorStart(execution, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32);
        if clock::counts_work() {
            meter::attach(Execution(execution));
        }
    }
}

impl Query {
    /// Plans a copy, and says how long the planner took. Without inputs it makes the generic plan.
    /// pg_stat_statements counts the planning only if it `is_counted`.
    pub fn plan_again(
        self,
        text: &CStr,
        cursor_options: i32,
        inputs: Option<Inputs>,
        is_counted: bool,
    ) -> (Statement, Duration) {
        let values = inputs.map_or(null_mut(), |inputs| inputs.values);
        // The planner leaves much garbage, and a statement may be planned many times while it runs.
        let scratch = new_context();
        // SAFETY: the planner gets a copy to scribble on, and its result is copied out of the scratch.
        unsafe {
            let (plan, time) = in_memory(scratch, || {
                let copy = copy_node(self.0);
                // pg_stat_statements passes over the planning of a query without an identifier. Its hook may
                // come before qjoin's.
                if !is_counted {
                    (*copy).queryId = 0;
                }
                let started = Instant::now();
                let plan = pg_sys::planner(copy, text.as_ptr(), cursor_options, values);
                (plan, started.elapsed())
            });
            let plan = copy_node(plan);
            pg_sys::MemoryContextDelete(scratch);
            (*plan).queryId = (*self.0).queryId;
            (Statement(plan), time)
        }
    }
}
