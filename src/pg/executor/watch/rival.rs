//! Runs another plan for a statement that is paused, on its snapshot, into a store of rows.
//!
//! The rival's executor is started past the hooks, so other extensions see one execution. It has a
//! resource owner of its own, so that a winner can outlive its subtransaction and be explained.

use crate::pg::executor::attempt;
use crate::pg::executor::attempt::{Ended, Purpose};
use crate::pg::executor::execution::{COUNTING_ROWS, start_past_hooks};
use crate::pg::executor::states::{NodeState, NodeWork, Nodes};
use crate::pg::executor::trial::for_each_row;
use crate::pg::executor::watch::{Paused, cannot_be_left};
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::{new_context, overriding};
use pgrx::pg_sys::ResourceReleasePhase::*;
use pgrx::pg_sys::{self, PlanState, QueryDesc, ResourceOwner, Tuplestorestate};
use std::cell::{Cell, OnceCell};
use std::ptr::null_mut;
use std::time::Duration;

/// A rival that has run to its end.
pub struct Winner {
    pub plan: Statement,
    execution: *mut QueryDesc,
    /// It holds the executor's pins, relations and files.
    owner: ResourceOwner,
    /// All its rows, ready to be read from the first.
    pub(super) rows: *mut Tuplestorestate,
}

pub enum RivalOutcome {
    Won(Winner),
    /// It has reached its limit, after doing this work.
    Stopped(Vec<NodeWork>),
    /// It has raised an error or sent a message, which the first plan may never do, or it does not fit.
    Failed,
}

/// What a rival has done so far. It stays readable after its limit has stopped the rival.
#[derive(Default)]
struct Progress {
    /// Empty until its executor has started.
    nodes: OnceCell<Nodes>,
    rows: Cell<usize>,
}

impl Progress {
    fn work(&self) -> Vec<NodeWork> {
        match self.nodes.get() {
            Some(nodes) => nodes.work(Some(self.rows.get())),
            None => Vec::new(),
        }
    }
}

/// Runs `plan` for at most `limit` in place of the one that is paused, if it fits. Of a write, it runs only the
/// part that finds the rows.
pub fn race(paused: &Paused, plan: Statement, limit: Duration) -> RivalOutcome {
    let first = paused.execution;
    if !plan.gives_rows_like(first.plan()) || plan.nodes().any(cannot_be_left) {
        return RivalOutcome::Failed;
    }
    let reading = plan.without_writing();
    let inputs = first.inputs();
    let memory = new_context();
    let progress = Progress::default();

    // SAFETY: these are the executor's steps. On an error the subtransaction releases its resources.
    unsafe {
        let outer_owner = pg_sys::CurrentResourceOwner;
        let spilled_before = pg_sys::pgBufferUsage.temp_blks_written;
        let outer_memory = pg_sys::MemoryContextSwitchTo(memory);
        let keeps = true;
        let result = attempt::run(Purpose::Rival, Some(limit), keeps, || {
            let owner =
                pg_sys::ResourceOwnerCreate(pg_sys::CurrentResourceOwner, c"qjoin rival".as_ptr());
            let _owner = overriding(&raw mut pg_sys::CurrentResourceOwner, owner);
            let winner = attempt::without_messages(|| {
                let instrumentation = first.instrumentation() | COUNTING_ROWS;
                let execution = inputs.execution(reading, first.source_text(), instrumentation).0;
                start_past_hooks(execution);
                let top = (*execution).planstate;
                progress.nodes.get_or_init(|| Nodes::below(NodeState(top)));
                pg_sys::MemoryContextSwitchTo((*(*execution).estate).es_query_cxt);
                let rows = store_rows(top, &progress.rows);
                Winner { plan, execution, owner, rows }
            });

            // A winner's files last as long as the statement, which may need all of its limit itself.
            let has_spilled = pg_sys::pgBufferUsage.temp_blks_written > spilled_before;
            if pg_sys::temp_file_limit >= 0 && has_spilled {
                attempt::give_up();
            }
            pg_sys::ResourceOwnerNewParent(owner, outer_owner);
            winner
        });
        pg_sys::MemoryContextSwitchTo(outer_memory);

        let outcome = match result {
            Ok(winner) => return RivalOutcome::Won(winner),
            Err(Ended::Stopped) => RivalOutcome::Stopped(progress.work()),
            Err(Ended::Failed(_)) => RivalOutcome::Failed,
        };
        pg_sys::MemoryContextDelete(memory);
        outcome
    }
}

/// Runs a node to its end, and returns a store of its rows. `count` is kept up to date meanwhile.
///
/// # Safety
/// The node has just been started.
unsafe fn store_rows(top: *mut PlanState, count: &Cell<usize>) -> *mut Tuplestorestate {
    // SAFETY: the caller's promise, and the slots fit the node's rows.
    unsafe {
        let rows = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
        for_each_row(top, |slot| {
            unguarded!(tuplestore_puttupleslot(rows, slot));
            count.set(count.get() + 1);
        });
        // The first read writes the last block, which can fail too. So that is done here, inside the attempt.
        let kind = &raw const pg_sys::TTSOpsMinimalTuple;
        let slot = pg_sys::ExecInitExtraTupleSlot((*top).state, (*top).ps_ResultTupleDesc, kind);
        pg_sys::tuplestore_gettupleslot(rows, true, true, slot);
        pg_sys::tuplestore_rescan(rows);
        rows
    }
}

impl Winner {
    /// The nodes for EXPLAIN to show in place of `first`, the top node of the first plan.
    ///
    /// # Safety
    /// Neither executor has ended.
    pub(super) unsafe fn nodes_to_show(&self, first: *mut PlanState) -> *mut PlanState {
        // SAFETY: the caller's promise. The first plan has done the writing, with the same targets.
        unsafe {
            let winners_top = (*self.execution).planstate;
            if !self.plan.writes() {
                return winners_top;
            }
            // A copy of the first plan's ModifyTable node is put on top of the winner's nodes.
            let size = size_of::<pg_sys::ModifyTableState>();
            let shown = pg_sys::MemoryContextAlloc((*(*first).state).es_query_cxt, size)
                .cast::<PlanState>();
            shown.cast::<u8>().copy_from_nonoverlapping(first.cast(), size);
            (*shown).plan = self.plan.top().0;
            (*shown).lefttree = winners_top;
            (*shown).initPlan = null_mut();
            (*shown).subPlan = null_mut();
            shown
        }
    }

    /// Ends its executor. Without this call, the abort of the transaction releases all that it holds.
    pub(super) fn end(self) {
        // SAFETY: the executor has started, and all that it holds belongs to its owner.
        unsafe {
            let as_its_owner = overriding(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            pg_sys::tuplestore_end(self.rows);
            pg_sys::standard_ExecutorFinish(self.execution);
            pg_sys::standard_ExecutorEnd(self.execution);
            pg_sys::FreeQueryDesc(self.execution);
            drop(as_its_owner);

            let is_commit = true;
            let is_top_level = false;
            for phase in RESOURCE_RELEASE_BEFORE_LOCKS..=RESOURCE_RELEASE_AFTER_LOCKS {
                pg_sys::ResourceOwnerRelease(self.owner, phase, is_commit, is_top_level);
            }
            pg_sys::ResourceOwnerDelete(self.owner);
        }
    }
}
