//! The nodes of a running plan: how to stop at the next call of one, and to count their rows.

use crate::pg::nodes::{Expr, List, Plan, Wrap};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, PlanState, SubLinkType, TupleTableSlot};
use std::cell::Cell;
use std::ptr::{read_volatile, write_volatile};

/// `ExecProcNodeMtd`.
pub type NextRow = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

pub struct Node {
    pub state: *mut PlanState,
    /// PostgreSQL's own function for the node.
    pub next_row: NextRow,
    parent: Option<usize>,
    /// Whether the top node's inputs lead to it, rather than a subplan's.
    pub is_in_main_tree: bool,
    is_counted_for_qjoin: Cell<bool>,
    /// PostgreSQL goes on counting filtered rows during a pause, when it counts no loops.
    filtered_until_pause: Cell<[f64; 2]>,
}

/// Each comes after its parent, and the one that gives the rows is first.
pub struct Nodes(pub Vec<Node>);

/// What a node has done since it has been counted.
pub struct NodeWork {
    pub plan: Plan,
    /// A position among the nodes. `None` for the top, and for a subplan that is planned to run once.
    pub parent: Option<usize>,
    /// For the top of a subplan that its parent calls for each row, the planned cost of a call.
    pub cost_per_call: Option<f64>,
    pub rows: f64,
    pub filtered: f64,
    pub loops: f64,
}

/// Makes calls of a node go to `new` in place of `old`. It is safe in a signal handler.
///
/// # Safety
/// The node is live.
pub unsafe fn redirect(state: *mut PlanState, old: NextRow, new: NextRow) {
    // SAFETY: the caller's promise. The second field may hold a wrapper, which calls the first.
    unsafe {
        write_volatile(&raw mut (*state).ExecProcNodeReal, Some(new));
        if read_volatile(&raw const (*state).ExecProcNode).map(|own| own as usize)
            == Some(old as usize)
        {
            write_volatile(&raw mut (*state).ExecProcNode, Some(new));
        }
    }
}

impl Nodes {
    /// # Safety
    /// The executor has started, and `top` is one of its nodes.
    pub unsafe fn below(top: *mut PlanState) -> Self {
        let mut nodes = Self(Vec::with_capacity(16));
        // SAFETY: the caller's promise. The list holds nodes, and nulls for subplans that are unused.
        unsafe {
            nodes.add_tree(top, true);
            let subplans: Vec<Option<Expr>> =
                List::wrap((*(*top).state).es_subplanstates).collect();
            // A subplan is listed before those that call it.
            for subplan in subplans.into_iter().rev().flatten() {
                nodes.add_tree(subplan.0.cast(), false);
            }
        }
        nodes
    }

    unsafe fn add_tree(&mut self, top: *mut PlanState, is_in_main_tree: bool) {
        let mut at = self.0.len();
        // SAFETY: the nodes are live, and each cast follows the tag.
        unsafe {
            let node = |state: *mut PlanState, parent| Node {
                state,
                next_row: (*state).ExecProcNodeReal.expect("the node has been started"),
                parent,
                is_in_main_tree,
                is_counted_for_qjoin: Cell::new(false),
                filtered_until_pause: Cell::default(),
            };
            self.0.push(node(top, None));
            while let Some(&Node { state, .. }) = self.0.get(at) {
                let (listed, count) = match (*state).type_ {
                    T_AppendState => {
                        let append = state.cast::<pg_sys::AppendState>();
                        ((*append).appendplans, (*append).as_nplans)
                    }
                    T_MergeAppendState => {
                        let append = state.cast::<pg_sys::MergeAppendState>();
                        ((*append).mergeplans, (*append).ms_nplans)
                    }
                    T_SubqueryScanState => {
                        (&raw mut (*state.cast::<pg_sys::SubqueryScanState>()).subplan, 1)
                    }
                    _ => (std::ptr::null_mut(), 0),
                };
                let listed = (0..count as usize).map(|at| *listed.add(at));
                for input in [(*state).lefttree, (*state).righttree].into_iter().chain(listed) {
                    if !input.is_null() {
                        self.0.push(node(input, Some(at)));
                    }
                }
                at += 1;
            }
        }
    }

    /// Makes the next call of any node below the top go to `checkpoint`, or takes that back.
    /// It is safe in a signal handler.
    pub fn intercept(&self, checkpoint: NextRow, is_on: bool) {
        for node in &self.0[1..] {
            let [old, new] =
                if is_on { [node.next_row, checkpoint] } else { [checkpoint, node.next_row] };
            // SAFETY: the nodes are live.
            unsafe { redirect(node.state, old, new) }
        }
    }

    /// Has PostgreSQL count as for EXPLAIN ANALYZE without timing. No call may be intercepted.
    pub fn start_counting(&self) {
        let rows = pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32;
        for (at, node) in self.0.iter().enumerate() {
            // SAFETY: the node is live. Without a timer, counting may begin in the middle of a call.
            unsafe {
                if (*node.state).instrument.is_null() {
                    (*node.state).instrument = pg_sys::InstrAlloc(1, rows, false);
                    node.is_counted_for_qjoin.set(at > 0);
                }
                if node.is_counted_for_qjoin.get() {
                    let counters = &mut *(*node.state).instrument;
                    [counters.nfiltered1, counters.nfiltered2] = node.filtered_until_pause.get();
                    pg_sys::ExecSetExecProcNode(node.state, Some(node.next_row));
                }
            }
        }
    }

    /// The counters stay, since calls that are under way still use them.
    pub fn stop_counting(&self) {
        for node in self.0.iter().filter(|node| node.is_counted_for_qjoin.get()) {
            // SAFETY: the node is live.
            unsafe {
                let counters = &*(*node.state).instrument;
                node.filtered_until_pause.set([counters.nfiltered1, counters.nfiltered2]);
                (*node.state).ExecProcNode = Some(node.next_row);
            }
        }
    }

    /// PostgreSQL refuses to shut down or explain a node whose timer is still running.
    pub fn stop_timers(&self) {
        for node in &self.0[1..] {
            // SAFETY: the node is live, and so are any counters.
            if let Some(counters) = unsafe { (*node.state).instrument.as_mut() } {
                counters.starttime = Default::default();
            }
        }
    }

    /// The top node is called past its counters, and has given `top_rows`.
    pub fn work(&self, top_rows: usize) -> Vec<NodeWork> {
        // SAFETY: the nodes are live, and `subPlan` is a list of `SubPlanState`.
        unsafe {
            let of = |node: &Node| {
                let counters = (*node.state).instrument.as_ref().copied().unwrap_or_default();
                NodeWork {
                    plan: Plan((*node.state).plan),
                    parent: node.parent,
                    cost_per_call: None,
                    rows: counters.ntuples + counters.tuplecount,
                    filtered: counters.nfiltered1 + counters.nfiltered2,
                    loops: counters.nloops + f64::from(counters.running),
                }
            };
            let mut work: Vec<_> = self.0.iter().map(of).collect();
            (work[0].rows, work[0].loops) = (top_rows as f64, 1.0);
            for (caller, node) in self.0.iter().enumerate() {
                for call in List::<Expr>::wrap((*node.state).subPlan) {
                    let call = &*call.0.cast::<pg_sys::SubPlanState>();
                    let (plan, is_called) =
                        (&*call.subplan, |own: &Node| own.state == call.planstate);
                    if !plan.useHashTable
                        && let Some(at) = self.0.iter().position(is_called)
                        && at > caller
                    {
                        (work[at].parent, work[at].cost_per_call) =
                            (Some(caller), Some(plan.per_call_cost));
                    }
                }
            }
            work
        }
    }

    /// Whether every subplan is a CTE.
    ///
    /// # Safety
    /// `top` is the live top node of their plan.
    pub unsafe fn has_only_ctes(&self, top: *mut PlanState) -> bool {
        // SAFETY: the nodes are live, and both fields are lists of `SubPlanState`.
        unsafe {
            let states = self.0.iter().map(|node| node.state).chain([top]);
            let lists = states.flat_map(|state| [(*state).initPlan, (*state).subPlan]);
            lists.flat_map(|list| List::<Expr>::wrap(list)).all(|call| {
                (*(*call.0.cast::<pg_sys::SubPlanState>()).subplan).subLinkType
                    == SubLinkType::CTE_SUBLINK
            })
        }
    }
}
