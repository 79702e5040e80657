//! Runs another plan for a statement that is paused, on its snapshot, into a store of rows.
//!
//! The rival's executor is started past the hooks, so other extensions see one execution. It has a
//! resource owner of its own, so that a winner can outlive its subtransaction and be explained.

use super::nodes::{NodeWork, Nodes};
use crate::pg::executor::attempt;
use crate::pg::executor::execution::Execution;
use crate::pg::executor::trial::new_memory_context;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::overriding::Override;
use pgrx::pg_sys::ResourceReleasePhase::*;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, PlanState, QueryDesc, ResourceOwner, TupleTableSlot, Tuplestorestate};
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

pub enum Outcome {
    Won(Winner),
    /// With what it has done until its limit.
    Stopped(Vec<NodeWork>),
    /// It has raised an error or sent a message, which the first plan may never do.
    Failed,
}

unsafe extern "C-unwind" {
    fn ExecReScan(_: *mut PlanState);
    fn tuplestore_puttupleslot(_: *mut Tuplestorestate, _: *mut TupleTableSlot);
}

/// # Safety
/// The slot is null or live.
pub(super) unsafe fn is_row(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: the caller's promise.
    unsafe { slot.as_ref() }
        .is_some_and(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0)
}

/// # Safety
/// The first execution has started, and is paused. `plan` gives rows like its plan.
pub(super) unsafe fn run(first: Execution, plan: Statement, limit: Duration) -> Outcome {
    let (nodes, reading) = (OnceCell::new(), plan.without_writing());
    let (memory, count) = (new_memory_context(), Cell::new(0));
    // SAFETY: these are the executor's steps. On an error the subtransaction releases its resources.
    unsafe {
        let (outer_owner, messages) = (pg_sys::CurrentResourceOwner, attempt::messages_dropped());
        let outer_memory = pg_sys::MemoryContextSwitchTo(memory);
        let result = attempt::keeping(limit, || {
            let owner =
                pg_sys::ResourceOwnerCreate(pg_sys::CurrentResourceOwner, c"qjoin rival".as_ptr());
            let _owner = Override::new(&raw mut pg_sys::CurrentResourceOwner, owner);
            let execution = start(&*first.0, reading);
            let top = (*execution).planstate;
            nodes
                .get_or_init(|| Nodes::below(top))
                .as_ref()
                .map(|_| {
                    // A function that is wrongly labelled stable must not write twice.
                    pg_sys::XactReadOnly = true;
                    pg_sys::MemoryContextSwitchTo((*(*execution).estate).es_query_cxt);
                    Winner { plan, execution, owner, rows: store_rows(top, &count) }
                })
                .filter(|_| attempt::messages_dropped() == messages)
                .map_or_else(
                    || attempt::give_up(),
                    |winner| {
                        pg_sys::ResourceOwnerNewParent(owner, outer_owner);
                        winner
                    },
                )
        });
        pg_sys::MemoryContextSwitchTo(outer_memory);
        let outcome = match (result, nodes.get()) {
            (Ok(winner), _) => return Outcome::Won(winner),
            (Err(attempt::Ended::Stopped), Some(Some(nodes))) => {
                Outcome::Stopped(nodes.work(count.get()))
            }
            (Err(attempt::Ended::Stopped), None) => Outcome::Stopped(Vec::new()),
            (Err(_), _) => Outcome::Failed,
        };
        pg_sys::MemoryContextDelete(memory);
        outcome
    }
}

unsafe fn start(first: &QueryDesc, plan: Statement) -> *mut QueryDesc {
    // SAFETY: the first execution's state is live. The hooks have seen and allowed the statement.
    unsafe {
        let execution = pg_sys::CreateQueryDesc(
            plan.0,
            first.sourceText,
            first.snapshot,
            first.crosscheck_snapshot,
            pg_sys::None_Receiver,
            first.params,
            first.queryEnv,
            first.instrument_options | pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32,
        );
        let _audit = Override::new(&raw mut pg_sys::ExecutorCheckPerms_hook, None);
        let _access = Override::new(&raw mut pg_sys::object_access_hook, None);
        pg_sys::standard_ExecutorStart(execution, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32);
        execution
    }
}

unsafe fn store_rows(top: *mut PlanState, count: &Cell<usize>) -> *mut Tuplestorestate {
    // SAFETY: the loop is `ExecutePlan`, without its junk filter.
    unsafe {
        let rows = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
        pg_guard_ffi_boundary(|| {
            if !(*top).chgParam.is_null() {
                ExecReScan(top);
            }
            while let Some(slot) =
                (*top).ExecProcNode.map(|next| next(top)).filter(|&slot| is_row(slot))
            {
                tuplestore_puttupleslot(rows, slot);
                count.set(count.get() + 1);
            }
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
            let outer = Override::new(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            pg_sys::tuplestore_end(self.rows);
            pg_sys::standard_ExecutorFinish(self.execution);
            pg_sys::standard_ExecutorEnd(self.execution);
            pg_sys::FreeQueryDesc(self.execution);
            drop(outer);
            for phase in [
                RESOURCE_RELEASE_BEFORE_LOCKS,
                RESOURCE_RELEASE_LOCKS,
                RESOURCE_RELEASE_AFTER_LOCKS,
            ] {
                pg_sys::ResourceOwnerRelease(self.owner, phase, true, false);
            }
            pg_sys::ResourceOwnerDelete(self.owner);
        }
    }
}
