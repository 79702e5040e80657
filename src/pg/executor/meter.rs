//! Charges the work clock for planning and for running plans. `pg::utils::clock` says what that is for.
//!
//! The prices are round numbers near what a server takes. They need not be right. They only have to be the
//! same on every machine, and to make a plan that does far more work the slower one.
//!
//! No timer can go by that clock, so each charge also rings the alarms that it has made due. While the
//! clock is not in use, nothing is wrapped, and no row costs anything more.

use crate::pg::executor::execution::Execution;
use crate::pg::executor::states::{NextRow, Nodes, redirect};
use crate::pg::utils::{alarm, clock};
use pgrx::pg_sys::NodeTag::{
    T_GatherMergeState, T_GatherState, T_HashJoinState, T_MergeJoinState, T_NestLoopState,
};
use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, PlanState, PlannedStmt, TupleTableSlot};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

/// One call of a plan node for its next row.
const NODE_CALL: Duration = Duration::from_nanos(100);
/// One test of a filter. A scan that discards its rows makes no calls of nodes meanwhile.
const FILTER_TEST: Duration = Duration::from_nanos(50);
/// Starting the workers of one Gather node. Their own work counts only by its accesses to buffers.
const WORKERS_START: Duration = Duration::from_millis(3);
/// Planning, for each entry of the range table.
const PLANNING_PER_RELATION: Duration = Duration::from_micros(50);

thread_local! {
    /// PostgreSQL's own function for each node that has been wrapped. An entry outlives its node, until
    /// a later node gets the same address.
    static NEXT_ROW: RefCell<BTreeMap<*mut PlanState, NextRow>> = const { RefCell::new(BTreeMap::new()) };
}

fn charge(price: Duration) {
    clock::charge(price);
    alarm::ring_those_due_by_work();
}

/// Lets time pass on the work clock, as if the backend had slept.
pub fn wait(length: Duration) {
    clock::charge_for_wait(length);
    alarm::ring_those_due_by_work();
}

/// Charges for the planning that has just made `plan`, if the work clock is in use.
///
/// # Safety
/// The plan is live.
pub unsafe fn charge_for_planning(plan: *mut PlannedStmt) {
    if !clock::counts_work() {
        return;
    }
    // SAFETY: the caller's promise. An empty list is null.
    let range_table = unsafe { (*plan).rtable.as_ref() };
    let relations = range_table.map_or(0, |list| list.length as u32);
    charge(PLANNING_PER_RELATION * relations);
}

/// Makes the nodes and the filters of an execution charge for their work. The work clock must be in use.
///
/// # Safety
/// The executor has just started.
pub unsafe fn attach(execution: Execution) {
    let Some(top) = execution.top() else { return };
    for node in Nodes::below(top).all {
        let state = node.state.0;
        NEXT_ROW.with_borrow_mut(|originals| originals.insert(state, node.next_row));
        // SAFETY: the node is live, and the cast follows the tag.
        unsafe {
            redirect(state, node.next_row, next_row_at_a_price);
            let memory = (*(*state).state).es_query_cxt;
            wrap_filter(&mut (*state).qual, memory);
            match node.state.tag() {
                T_NestLoopState | T_HashJoinState | T_MergeJoinState => {
                    wrap_filter(&mut (*state.cast::<pg_sys::JoinState>()).joinqual, memory)
                }
                T_GatherState | T_GatherMergeState => charge(WORKERS_START),
                _ => {}
            }
        }
    }
}

/// Puts an expression that charges, and then evaluates the filter, in the filter's place.
///
/// The filter's own `evalfunc` cannot be replaced, because PostgreSQL overwrites that on the first call.
///
/// # Safety
/// The filter is null or live, and `memory` lasts as long as its node.
unsafe fn wrap_filter(filter: &mut *mut ExprState, memory: pg_sys::MemoryContext) {
    let original = *filter;
    if original.is_null() {
        return;
    }
    // SAFETY: the caller's promise. The new chunk has the size of what is written to it.
    unsafe {
        let wrapper =
            pg_sys::MemoryContextAlloc(memory, size_of::<ExprState>()).cast::<ExprState>();
        wrapper.copy_from_nonoverlapping(original, 1);
        (*wrapper).evalfunc = Some(test_at_a_price);
        (*wrapper).evalfunc_private = original.cast();
        *filter = wrapper;
    }
}

/// Its frame owns nothing, so an error or the end of a race may jump over it.
unsafe extern "C-unwind" fn next_row_at_a_price(state: *mut PlanState) -> *mut TupleTableSlot {
    charge(NODE_CALL);
    let next_row = NEXT_ROW.with_borrow(|originals| originals.get(&state).copied());
    // SAFETY: the executor calls this only for a node that `attach` has entered in the map.
    unsafe { next_row.unwrap_unchecked()(state) }
}

/// Its frame owns nothing either.
unsafe extern "C-unwind" fn test_at_a_price(
    wrapper: *mut ExprState,
    context: *mut ExprContext,
    is_null: *mut bool,
) -> Datum {
    charge(FILTER_TEST);
    // SAFETY: `wrap_filter` has made the wrapper, from an expression that is ready to be evaluated.
    unsafe {
        let original = (*wrapper).evalfunc_private.cast::<ExprState>();
        (*original).evalfunc.unwrap_unchecked()(original, context, is_null)
    }
}
