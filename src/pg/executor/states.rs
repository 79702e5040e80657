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

/// One node of a running plan.
pub struct Node {
    pub state: NodeState,
    /// The function that gave the node's rows when it was listed, which is to be put back after a redirection.
    pub next_row: NextRow,
    /// The position of the node whose input it is.
    parent: Option<usize>,
    /// Whether the top node's inputs lead to it, rather than a subplan's.
    pub is_in_main_tree: bool,
    /// Its rows are counted for qjoin alone, and not for EXPLAIN ANALYZE, so that can be paused.
    is_counted: Cell<bool>,
    /// `nfiltered1` and `nfiltered2` as counting last paused. PostgreSQL goes on adding to those during a
    /// pause, when it counts no loops, so they are put back afterwards.
    filtered: Cell<[f64; 2]>,
}

/// The nodes of a running plan and of its subplans.
pub(in crate::pg) struct Nodes {
    /// Each comes after its parent, and the one that gives the rows is first.
    pub all: Vec<Node>,
}

/// What a node has done since it has been counted.
pub struct NodeWork {
    pub plan: Plan,
    /// A position among the nodes. `None` for the top, and for a subplan that is planned to run once.
    pub parent: Option<usize>,
    /// For the top of a subplan that its parent calls for each row, the planned cost of a call.
    pub cost_per_call: Option<f64>,
    /// The rows that it has given, in all loops together.
    pub rows: f64,
    /// The rows that its filters have removed.
    pub filtered: f64,
    pub loops: f64,
}

/// Makes calls of a node go to `new` in place of `old`. It is safe in a signal handler.
///
/// # Safety
/// The node is live.
pub unsafe fn redirect(state: *mut PlanState, old: NextRow, new: NextRow) {
    // SAFETY: the caller's promise.
    unsafe {
        write_volatile(&raw mut (*state).ExecProcNodeReal, Some(new));
        // This field may hold a wrapper of PostgreSQL's instead, which calls `ExecProcNodeReal`, and must stay.
        let called_first = read_volatile(&raw const (*state).ExecProcNode);
        if called_first.is_some_and(|function| function as usize == old as usize) {
            write_volatile(&raw mut (*state).ExecProcNode, Some(new));
        }
    }
}

impl NodeState {
    /// The nodes that it calls for rows, without its subplans.
    fn inputs(self) -> impl Iterator<Item = Self> {
        self.outer().into_iter().chain(self.inner()).chain(self.special_inputs())
    }

    /// The inputs that some kinds of node keep in fields of their own.
    fn special_inputs(self) -> Vec<Self> {
        // SAFETY: the node is live, each cast follows the tag, and each array has the length beside it.
        unsafe {
            let array = |states: *mut *mut PlanState, length: i32| {
                (0..length as usize).map(|index| Self(*states.add(index))).collect()
            };
            match self.tag() {
                T_AppendState => {
                    let append = self.0.cast::<pg_sys::AppendState>();
                    array((*append).appendplans, (*append).as_nplans)
                }
                T_MergeAppendState => {
                    let merge = self.0.cast::<pg_sys::MergeAppendState>();
                    array((*merge).mergeplans, (*merge).ms_nplans)
                }
                T_SubqueryScanState => {
                    let scan = self.0.cast::<pg_sys::SubqueryScanState>();
                    vec![Self((*scan).subplan)]
                }
                T_CustomScanState => {
                    let scan = self.0.cast::<pg_sys::CustomScanState>();
                    List::wrap((*scan).custom_ps).collect()
                }
                _ => Vec::new(),
            }
        }
    }
}

impl Node {
    /// The node must have been started, and must not be redirected at the moment.
    fn new(state: NodeState, parent: Option<usize>, is_in_main_tree: bool) -> Self {
        // SAFETY: the node is live.
        let next_row = unsafe { (*state.0).ExecProcNodeReal }.expect("it has been started");
        Self {
            state,
            next_row,
            parent,
            is_in_main_tree,
            is_counted: Cell::new(false),
            filtered: Cell::new([0.0; 2]),
        }
    }

    /// Reads its counters, and includes the loop that is under way.
    fn work(&self) -> NodeWork {
        // SAFETY: the node is live, and so are any counters.
        let counters = unsafe { (*self.state.0).instrument.as_ref() }.copied().unwrap_or_default();
        NodeWork {
            plan: self.state.plan(),
            parent: self.parent,
            cost_per_call: None,
            rows: counters.ntuples + counters.tuplecount,
            filtered: counters.nfiltered1 + counters.nfiltered2,
            loops: counters.nloops + f64::from(counters.running),
        }
    }
}

impl Nodes {
    /// Lists `top`, the nodes below it, and those of all subplans of its executor.
    pub fn below(top: NodeState) -> Self {
        let mut nodes = Self { all: Vec::with_capacity(16) };
        nodes.add_tree(top, true);
        // SAFETY: the list holds nodes, and nulls for subplans that are unused.
        let subplans: Vec<Option<_>> =
            unsafe { List::wrap((*(*top.0).state).es_subplanstates) }.collect();
        // PostgreSQL lists a subplan before those that call it, and here a caller must come first.
        for subplan in subplans.into_iter().rev().flatten() {
            nodes.add_tree(subplan, false);
        }
        nodes
    }

    /// Adds a tree level by level, which takes no stack however deep it is.
    fn add_tree(&mut self, top: NodeState, is_in_main_tree: bool) {
        let mut parent = self.all.len();
        self.all.push(Node::new(top, None, is_in_main_tree));
        while parent < self.all.len() {
            for input in self.all[parent].state.inputs() {
                self.all.push(Node::new(input, Some(parent), is_in_main_tree));
            }
            parent += 1;
        }
    }

    /// The node that gives the rows.
    pub fn top(&self) -> &Node {
        &self.all[0]
    }

    fn without_top(&self) -> &[Node] {
        &self.all[1..]
    }

    /// Makes the next call of any node below the top go to `checkpoint`. It is safe in a signal handler.
    pub fn intercept(&self, checkpoint: NextRow) {
        for node in self.without_top() {
            // SAFETY: the nodes are live.
            unsafe { redirect(node.state.0, node.next_row, checkpoint) }
        }
    }

    /// Takes `intercept` back, if it has been called.
    pub fn stop_intercepting(&self, checkpoint: NextRow) {
        for node in self.without_top() {
            // SAFETY: the nodes are live.
            unsafe { redirect(node.state.0, checkpoint, node.next_row) }
        }
    }

    /// Has PostgreSQL count as for EXPLAIN ANALYZE without timing. No call may be intercepted.
    pub fn start_counting(&self) {
        for (position, node) in self.all.iter().enumerate() {
            let state = node.state.0;
            // SAFETY: the node is live. Without a timer, counting may begin in the middle of a call.
            unsafe {
                if (*state).instrument.is_null() {
                    let is_async = false;
                    (*state).instrument = pg_sys::InstrAlloc(1, COUNTING_ROWS, is_async);
                    // The top node is called past its counters, and needs them only for its filters.
                    node.is_counted.set(position > 0);
                }
                if node.is_counted.get() {
                    let counters = &mut *(*state).instrument;
                    [counters.nfiltered1, counters.nfiltered2] = node.filtered.get();
                    // On its next call the node notices its counters, and installs the wrapper that uses them.
                    pg_sys::ExecSetExecProcNode(state, Some(node.next_row));
                }
            }
        }
    }

    /// Pauses what `start_counting` has begun. The counters stay, since calls that are under way still use them.
    pub fn stop_counting(&self) {
        for node in self.all.iter().filter(|node| node.is_counted.get()) {
            // SAFETY: the node is live.
            unsafe {
                let counters = &*(*node.state.0).instrument;
                node.filtered.set([counters.nfiltered1, counters.nfiltered2]);
                (*node.state.0).ExecProcNode = Some(node.next_row);
            }
        }
    }

    /// Stops the timers of the calls that a jump has left. PostgreSQL refuses to shut down or explain a node
    /// whose timer is still running.
    pub fn stop_timers(&self) {
        for node in self.without_top() {
            // SAFETY: the node is live, and so are any counters.
            if let Some(counters) = unsafe { (*node.state.0).instrument.as_mut() } {
                counters.starttime = Default::default();
            }
        }
    }

    /// What each node has done, in the order of the list. If the top node is called past its counters,
    /// `top_rows` says how many rows it has given.
    pub fn work(&self, top_rows: Option<usize>) -> Vec<NodeWork> {
        let mut work: Vec<_> = self.all.iter().map(Node::work).collect();
        if let Some(rows) = top_rows {
            work[0].rows = rows as f64;
            work[0].loops = 1.0;
        }

        // A subplan that runs for each row counts as an input of its caller. A hashed one runs only once.
        for (caller, node) in self.all.iter().enumerate() {
            for call in node.state.subplans().filter(|call| !call.subplan().is_hashed()) {
                if let Some(called) = self.all.iter().position(|other| other.state == call.top())
                    && called > caller
                {
                    work[called].parent = Some(caller);
                    work[called].cost_per_call = Some(call.subplan().per_call_cost());
                }
            }
        }
        work
    }

    /// Whether every subplan is a CTE. `top` is the top node of their plan, which for a write is above the list.
    pub fn has_only_ctes(&self, top: NodeState) -> bool {
        let states = self.all.iter().map(|node| node.state).chain([top]);
        let mut calls = states.flat_map(|state| state.init_plans().chain(state.subplans()));
        calls.all(|call| call.subplan().kind() == SubLinkType::CTE_SUBLINK)
    }
}
