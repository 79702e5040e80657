//! The nodes of a running plan: how to stop at the next call of one, and to count their rows.

use crate::pg::executor::execution::COUNTING_ROWS;
use crate::pg::nodes::plan::Plan;
use crate::pg::nodes::wrapper::{List, Wrap, nodes};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, NodeTag, PlanState, SubLinkType, TupleTableSlot};
use std::cell::Cell;
use std::ptr::{read_volatile, write_volatile};

nodes! {
    NodeState = PlanState {
        tag: NodeTag = type_,
        plan: Plan,
        outer: Option<NodeState> = lefttree,
        inner: Option<NodeState> = righttree,
        init_plans: List<SubPlanCall> = initPlan,
        subplans: List<SubPlanCall> = subPlan,
    }
    SubPlanCall = SubPlanState(T_SubPlanState) { subplan: SubPlan, top: NodeState = planstate }
    SubPlan(T_SubPlan) {
        name: Vec<u8> = plan_name, kind: u32 = subLinkType, is_hashed: bool = useHashTable,
        per_call_cost: f64,
    }
}

/// `ExecProcNodeMtd`.
pub type NextRow = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

pub struct Node {
    pub state: NodeState,
    /// PostgreSQL's own function for the node.
    pub next_row: NextRow,
    parent: Option<usize>,
    /// Whether the top node's inputs lead to it, rather than a subplan's.
    pub is_in_main_tree: bool,
    /// For qjoin alone, and not for EXPLAIN ANALYZE.
    is_counted: Cell<bool>,
    /// As of the last pause. PostgreSQL goes on counting these then, when it counts no loops.
    filtered: Cell<[f64; 2]>,
}

/// Each comes after its parent, and the one that gives the rows is first.
pub(in crate::pg) struct Nodes(pub Vec<Node>);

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
        let outer = read_volatile(&raw const (*state).ExecProcNode);
        if outer.is_some_and(|own| own as usize == old as usize) {
            write_volatile(&raw mut (*state).ExecProcNode, Some(new));
        }
    }
}

impl NodeState {
    fn inputs(self) -> impl Iterator<Item = Self> {
        use pg_sys::{AppendState, CustomScanState, MergeAppendState, SubqueryScanState};
        // SAFETY: the node is live, and each cast follows the tag.
        let listed: Vec<_> = unsafe {
            let array = |all: *mut *mut PlanState, count| {
                (0..count as usize).map(move |at| Self(*all.add(at)))
            };
            let (append, merge) = (self.0.cast::<AppendState>(), self.0.cast::<MergeAppendState>());
            match self.tag() {
                T_AppendState => array((*append).appendplans, (*append).as_nplans).collect(),
                T_MergeAppendState => array((*merge).mergeplans, (*merge).ms_nplans).collect(),
                T_SubqueryScanState => vec![Self((*self.0.cast::<SubqueryScanState>()).subplan)],
                T_CustomScanState => {
                    List::wrap((*self.0.cast::<CustomScanState>()).custom_ps).collect()
                }
                _ => Vec::new(),
            }
        };
        self.outer().into_iter().chain(self.inner()).chain(listed)
    }
}

impl Nodes {
    pub fn below(top: NodeState) -> Self {
        let mut nodes = Self(Vec::with_capacity(16));
        nodes.add_tree(top, true);
        // SAFETY: the list holds nodes, and nulls for subplans that are unused.
        let subplans: Vec<Option<_>> =
            unsafe { List::wrap((*(*top.0).state).es_subplanstates) }.collect();
        // A subplan is listed before those that call it.
        subplans.into_iter().rev().flatten().for_each(|subplan| nodes.add_tree(subplan, false));
        nodes
    }

    fn add_tree(&mut self, top: NodeState, is_in_main_tree: bool) {
        let node = |state: NodeState, parent| {
            // SAFETY: the node is live.
            let next_row = unsafe { (*state.0).ExecProcNodeReal }.expect("it has been started");
            let (is_counted, filtered) = Default::default();
            Node { state, next_row, parent, is_in_main_tree, is_counted, filtered }
        };
        let mut at = self.0.len();
        self.0.push(node(top, None));
        while let Some(&Node { state, .. }) = self.0.get(at) {
            self.0.extend(state.inputs().map(|input| node(input, Some(at))));
            at += 1;
        }
    }

    /// Makes the next call of any node below the top go to `checkpoint`, or takes that back.
    /// It is safe in a signal handler.
    pub fn intercept(&self, checkpoint: NextRow, is_on: bool) {
        for node in &self.0[1..] {
            let [old, new] =
                if is_on { [node.next_row, checkpoint] } else { [checkpoint, node.next_row] };
            // SAFETY: the nodes are live.
            unsafe { redirect(node.state.0, old, new) }
        }
    }

    /// Has PostgreSQL count as for EXPLAIN ANALYZE without timing. No call may be intercepted.
    pub fn start_counting(&self) {
        for (at, node) in self.0.iter().enumerate() {
            // SAFETY: the node is live. Without a timer, counting may begin in the middle of a call.
            unsafe {
                if (*node.state.0).instrument.is_null() {
                    (*node.state.0).instrument = pg_sys::InstrAlloc(1, COUNTING_ROWS, false);
                    node.is_counted.set(at > 0);
                }
                if node.is_counted.get() {
                    let counters = &mut *(*node.state.0).instrument;
                    [counters.nfiltered1, counters.nfiltered2] = node.filtered.get();
                    pg_sys::ExecSetExecProcNode(node.state.0, Some(node.next_row));
                }
            }
        }
    }

    /// The counters stay, since calls that are under way still use them.
    pub fn stop_counting(&self) {
        for node in self.0.iter().filter(|node| node.is_counted.get()) {
            // SAFETY: the node is live.
            unsafe {
                let counters = &*(*node.state.0).instrument;
                node.filtered.set([counters.nfiltered1, counters.nfiltered2]);
                (*node.state.0).ExecProcNode = Some(node.next_row);
            }
        }
    }

    /// PostgreSQL refuses to shut down or explain a node whose timer is still running.
    pub fn stop_timers(&self) {
        for node in &self.0[1..] {
            // SAFETY: the node is live, and so are any counters.
            if let Some(counters) = unsafe { (*node.state.0).instrument.as_mut() } {
                counters.starttime = Default::default();
            }
        }
    }

    /// The top node has given `top_rows`, if it is called past its counters.
    pub fn work(&self, top_rows: Option<usize>) -> Vec<NodeWork> {
        let of = |node: &Node| {
            // SAFETY: the node is live, and so are any counters.
            let counters =
                unsafe { (*node.state.0).instrument.as_ref() }.copied().unwrap_or_default();
            NodeWork {
                plan: node.state.plan(),
                parent: node.parent,
                cost_per_call: None,
                rows: counters.ntuples + counters.tuplecount,
                filtered: counters.nfiltered1 + counters.nfiltered2,
                loops: counters.nloops + f64::from(counters.running),
            }
        };
        let mut work: Vec<_> = self.0.iter().map(of).collect();
        if let Some(rows) = top_rows {
            (work[0].rows, work[0].loops) = (rows as f64, 1.0);
        }
        for (caller, node) in self.0.iter().enumerate() {
            for call in node.state.subplans().filter(|call| !call.subplan().is_hashed()) {
                let called = self.0.iter().position(|own| own.state == call.top());
                if let Some(at) = called.filter(|&at| at > caller) {
                    work[at].parent = Some(caller);
                    work[at].cost_per_call = Some(call.subplan().per_call_cost());
                }
            }
        }
        work
    }

    /// Whether every subplan is a CTE. `top` is the top node of their plan.
    pub fn has_only_ctes(&self, top: NodeState) -> bool {
        let states = self.0.iter().map(|node| node.state).chain([top]);
        let mut calls = states.flat_map(|state| state.init_plans().chain(state.subplans()));
        calls.all(|call| call.subplan().kind() == SubLinkType::CTE_SUBLINK)
    }
}
