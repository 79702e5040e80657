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
    owner: ResourceOwner,
    pub(super) rows: *mut Tuplestorestate,
}

pub enum RivalOutcome {
    Won(Winner),
    /// With what it has done until its limit.
    Stopped(Vec<NodeWork>),
    /// It has raised an error or sent a message, which the first plan may never do, or it does not fit.
    Failed,
}

/// Runs a plan in place of the one that is paused, if it fits.
pub fn race(paused: &Paused, plan: Statement, limit: Duration) -> RivalOutcome {
    let first = paused.execution;
    if !plan.gives_rows_like(first.plan()) || plan.nodes().any(cannot_be_left) {
        return RivalOutcome::Failed;
    }
    let (nodes, reading) = (OnceCell::new(), plan.without_writing());
    let (inputs, memory, count) = (first.inputs(), new_context(), Cell::new(0));
    // SAFETY: these are the executor's steps. On an error the subtransaction releases its resources.
    unsafe {
        let (outer_owner, spilled) =
            (pg_sys::CurrentResourceOwner, pg_sys::pgBufferUsage.temp_blks_written);
        let outer_memory = pg_sys::MemoryContextSwitchTo(memory);
        let result = attempt::run(Purpose::Rival, Some(limit), true, || {
            let owner =
                pg_sys::ResourceOwnerCreate(pg_sys::CurrentResourceOwner, c"qjoin rival".as_ptr());
            let _owner = overriding(&raw mut pg_sys::CurrentResourceOwner, owner);
            let winner = attempt::without_messages(|| {
                let options = first.instrumentation() | COUNTING_ROWS;
                let execution = inputs.execution(reading, first.source_text(), options).0;
                start_past_hooks(execution);
                let top = (*execution).planstate;
                nodes.get_or_init(|| Nodes::below(NodeState(top)));
                pg_sys::MemoryContextSwitchTo((*(*execution).estate).es_query_cxt);
                Winner { plan, execution, owner, rows: store_rows(top, &count) }
            });
            // A winner's files last as long as the statement, which may need all of its limit itself.
            if pg_sys::temp_file_limit >= 0 && pg_sys::pgBufferUsage.temp_blks_written > spilled {
                attempt::give_up();
            }
            pg_sys::ResourceOwnerNewParent(owner, outer_owner);
            winner
        });
        pg_sys::MemoryContextSwitchTo(outer_memory);
        let work = |nodes: &Nodes| nodes.work(Some(count.get()));
        let outcome = match result {
            Ok(winner) => return RivalOutcome::Won(winner),
            Err(Ended::Stopped) => RivalOutcome::Stopped(nodes.get().map_or_else(Vec::new, work)),
            Err(Ended::Failed(_)) => RivalOutcome::Failed,
        };
        pg_sys::MemoryContextDelete(memory);
        outcome
    }
}

unsafe fn store_rows(top: *mut PlanState, count: &Cell<usize>) -> *mut Tuplestorestate {
    // SAFETY: the node has just been started, and the slots fit its rows.
    unsafe {
        let rows = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
        for_each_row(top, |slot| {
            unguarded!(tuplestore_puttupleslot(rows, slot));
            count.set(count.get() + 1);
        });
        // The first read writes the last block, which can fail too.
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
            let own = (*self.execution).planstate;
            if !self.plan.writes() {
                return own;
            }
            let size = size_of::<pg_sys::ModifyTableState>();
            let shown = pg_sys::MemoryContextAlloc((*(*first).state).es_query_cxt, size)
                .cast::<PlanState>();
            shown.cast::<u8>().copy_from_nonoverlapping(first.cast(), size);
            ((*shown).plan, (*shown).lefttree) = (self.plan.top().0, own);
            ((*shown).initPlan, (*shown).subPlan) = (null_mut(), null_mut());
            shown
        }
    }

    /// Without this call, the abort of the transaction releases all that it holds.
    pub(super) fn end(self) {
        // SAFETY: the executor has started, and all that it holds belongs to its owner.
        unsafe {
            let outer = overriding(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            pg_sys::tuplestore_end(self.rows);
            pg_sys::standard_ExecutorFinish(self.execution);
            pg_sys::standard_ExecutorEnd(self.execution);
            pg_sys::FreeQueryDesc(self.execution);
            drop(outer);
            for phase in RESOURCE_RELEASE_BEFORE_LOCKS..=RESOURCE_RELEASE_AFTER_LOCKS {
                pg_sys::ResourceOwnerRelease(self.owner, phase, true, false);
            }
            pg_sys::ResourceOwnerDelete(self.owner);
        }
    }
}
