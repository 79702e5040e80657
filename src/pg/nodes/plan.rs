//! Finished plans, as in `plannodes.h`: their range table and the shape of their joins.

use crate::pg::nodes::parse::{RangeEntry, TargetEntry};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, nodes};
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys::{self, NodeTag, Oid};

nodes! {
    Statement = PlannedStmt(T_PlannedStmt) {
        range_table: List<RangeEntry> = rtable,
        top: Plan = planTree,
        /// The planner leaves a gap for a subplan that it has not used.
        subplans: List<Option<Plan>>,
        row_marks: List<PlanRowMark> = rowMarks,
        result_relations: List<i32> = resultRelations,
        relations: List<Oid> = relationOids,
        is_parallel: bool = parallelModeNeeded,
        jit_flags: i32 = jitFlags,
    }
    PlanRowMark(T_PlanRowMark) { relid: usize = rti, id: u32 = rowmarkId, kind: u32 = markType }
    /// Any node of a plan. `view` tells which.
    Plan {
        tag: NodeTag = type_,
        startup_cost: f64,
        total_cost: f64,
        is_parallel_aware: bool = parallel_aware,
        rows: f64 = plan_rows,
        targets: List<TargetEntry> = targetlist,
        outer: Option<Plan> = lefttree,
        inner: Option<Plan> = righttree,
    }
}

nodes! {
    PlanView of Plan;
    NestLoop(T_NestLoop) { parameters: List<()> = nestParams }
    Append(T_Append) { plans: List<Plan> = appendplans }
    MergeAppend(T_MergeAppend) { plans: List<Plan> = mergeplans }
    CustomScan(T_CustomScan) { plans: List<Plan> = custom_plans, relids: Relids = custom_relids }
    ForeignScan(T_ForeignScan) { relids: Relids = fs_relids }
    SubqueryScan(T_SubqueryScan) { subplan: Plan }
    IndexScan(T_IndexScan) { indexid: Oid }
    IndexOnlyScan(T_IndexOnlyScan) { indexid: Oid }
    BitmapIndexScan(T_BitmapIndexScan) { indexid: Oid }
    Gather(T_Gather) { num_workers: i32 }
    GatherMerge(T_GatherMerge) { num_workers: i32 }
    ModifyTable(T_ModifyTable) { returning: List<()> = returningLists }
}

/// How a join is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Hash,
    Merge,
    /// A nested loop that passes each outer row's values to the inner side, usually to an index.
    Lookup,
    /// A nested loop that reads the whole inner side.
    Loop,
}

impl Statement {
    /// The plan's total cost, without the `disable_cost` of each disabled node, which takes no time.
    pub fn cost(self) -> f64 {
        self.top().total_cost() % qjoin_core::model::PENALTY
    }

    /// The top nodes of its subplans, and then its own.
    pub fn tops(self) -> impl Iterator<Item = Plan> {
        self.subplans().flatten().chain([self.top()])
    }

    /// Whether the executor will use JIT compilation.
    pub fn is_compiled(self) -> bool {
        self.jit_flags() != 0
    }

    /// Takes back the steps of JIT compilation that `standard_planner` would not choose for a plan
    /// of this cost. It never adds a step. Returns whether anything has changed.
    pub fn compile_as_if(self, cost: f64) -> bool {
        let before = self.jit_flags();
        let mut flags = before;
        // SAFETY: the settings are variables of the main thread, and the statement is live.
        unsafe {
            if cost <= pg_sys::jit_above_cost {
                flags = pg_sys::PGJIT_NONE as i32;
            }
            if cost <= pg_sys::jit_optimize_above_cost {
                flags &= !(pg_sys::PGJIT_OPT3 as i32);
            }
            if cost <= pg_sys::jit_inline_above_cost {
                flags &= !(pg_sys::PGJIT_INLINE as i32);
            }
            (*self.as_ptr()).jitFlags = flags;
        }
        flags != before
    }
}

impl Plan {
    pub fn is_join(self) -> bool {
        matches!(self.tag(), NodeTag::T_NestLoop | NodeTag::T_MergeJoin | NodeTag::T_HashJoin)
    }

    /// `None` for a node that is no join.
    pub fn method(self) -> Option<Method> {
        if let PlanView::NestLoop(join) = self.view() {
            let passes_values = !join.parameters().is_empty();
            return Some(if passes_values { Method::Lookup } else { Method::Loop });
        }
        match self.tag() {
            NodeTag::T_HashJoin => Some(Method::Hash),
            NodeTag::T_MergeJoin => Some(Method::Merge),
            _ => None,
        }
    }

    /// Whether parallel workers share its rows, rather than each make them all. That is so if its
    /// outer sides lead to a parallel-aware node, with no Gather on the way.
    pub fn is_partial(self) -> bool {
        let mut next = Some(self);
        while let Some(node) = next {
            if matches!(node.tag(), NodeTag::T_Gather | NodeTag::T_GatherMerge) {
                return false;
            }
            if node.is_parallel_aware() {
                return true;
            }
            next = node.children().next();
        }
        false
    }

    /// The plans that feed this one, the outer side first. Subplans in expressions are not among them.
    pub fn children(self) -> impl Iterator<Item = Plan> {
        let outer = match self.view() {
            PlanView::Append(_) | PlanView::MergeAppend(_) => None,
            PlanView::SubqueryScan(scan) => Some(scan.subplan()),
            // Its child is only a local plan for rechecking rows.
            PlanView::ForeignScan(_) => None,
            _ => self.outer(),
        };
        let listed = match self.view() {
            PlanView::Append(append) => Some(append.plans()),
            PlanView::MergeAppend(append) => Some(append.plans()),
            PlanView::CustomScan(scan) => Some(scan.plans()),
            _ => None,
        };
        outer.into_iter().chain(self.inner()).chain(listed.into_iter().flatten())
    }

    /// The range table indexes that this node itself scans. A foreign or custom scan may stand for a
    /// join of several.
    pub fn scanned(self) -> impl Iterator<Item = usize> {
        let several = match self.view() {
            PlanView::ForeignScan(scan) => scan.relids(),
            PlanView::CustomScan(scan) => scan.relids(),
            _ => Relids::EMPTY,
        };
        self.scan_relid().into_iter().chain(several.iter())
    }

    /// The `scanrelid` of any scan but a foreign or custom one. A bitmap index scan is left out too,
    /// since the heap scan above it names the same relation.
    fn scan_relid(self) -> Option<usize> {
        // The tags of the scans follow each other, and end with the foreign and the custom scan.
        let scan_tags = NodeTag::T_SeqScan as u32..NodeTag::T_ForeignScan as u32;
        let tag = self.tag();
        if !scan_tags.contains(&(tag as u32)) || tag == NodeTag::T_BitmapIndexScan {
            return None;
        }
        // SAFETY: the struct of each of those tags begins with a `Scan`.
        let relid = unsafe { (*self.as_ptr().cast::<pg_sys::Scan>()).scanrelid };
        Some(relid as usize)
    }

    /// The estimated rows of the topmost join at or below this node. Below a Gather, estimates are
    /// for one process, and this gives the rows of all together.
    pub fn joined_rows(self) -> Option<f64> {
        check_stack_depth();
        if self.is_join() {
            return Some(self.rows());
        }
        let workers = match self.view() {
            PlanView::Gather(gather) => gather.num_workers(),
            PlanView::GatherMerge(gather) => gather.num_workers(),
            _ => 0,
        };
        let rows = self.children().find_map(Plan::joined_rows)?;
        Some(rows * parallel_divisor(workers))
    }
}

/// PostgreSQL's `get_parallel_divisor`, for a leader that takes part: the workers, and what is left
/// of the leader, of whose time each worker takes 30%.
fn parallel_divisor(workers: i32) -> f64 {
    let workers = f64::from(workers);
    let leader_share = (1.0 - 0.3 * workers).max(0.0);
    workers + leader_share
}
