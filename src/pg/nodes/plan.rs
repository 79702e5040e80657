//! Finished plans: their range table and the shape of their joins.

use crate::pg::nodes::parse::{RangeEntry, TargetEntry};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, nodes};
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, NodeTag, Oid};

nodes! {
    Statement = PlannedStmt(T_PlannedStmt) {
        range_table: List<RangeEntry> = rtable,
        top: Plan = planTree,
        subplans: List<Option<Plan>>,
        row_marks: List<PlanRowMark> = rowMarks,
        result_relations: List<i32> = resultRelations,
        relations: List<Oid> = relationOids,
        users_functions: List<()> = invalItems,
        is_parallel: bool = parallelModeNeeded,
        jit_flags: i32 = jitFlags,
        location: i32 = stmt_location,
        length: i32 = stmt_len,
    }
    PlanRowMark(T_PlanRowMark) { relid: usize = rti, id: u32 = rowmarkId, kind: u32 = markType }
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
    /// Without the penalties of disabled nodes, which take no time.
    pub fn cost(self) -> f64 {
        self.top().total_cost() % qjoin_core::model::PENALTY
    }

    /// The top nodes of its subplans, and its own.
    pub fn tops(self) -> impl Iterator<Item = Plan> {
        self.subplans().flatten().chain([self.top()])
    }

    pub fn is_compiled(self) -> bool {
        self.jit_flags() != 0
    }

    /// Takes back the steps of JIT compilation that `standard_planner` would not choose for `cost`.
    pub fn compile_as_if(self, cost: f64) -> bool {
        // SAFETY: the statement is live, and these are the server's settings.
        unsafe {
            let before = (*self.0).jitFlags;
            let steps = [
                (pg_sys::jit_above_cost, u32::MAX),
                (pg_sys::jit_optimize_above_cost, pg_sys::PGJIT_OPT3),
                (pg_sys::jit_inline_above_cost, pg_sys::PGJIT_INLINE),
            ];
            for (_, flags) in steps.into_iter().filter(|&(threshold, _)| cost <= threshold) {
                (*self.0).jitFlags &= !flags as i32;
            }
            (*self.0).jitFlags != before
        }
    }
}

impl Plan {
    pub fn is_join(self) -> bool {
        matches!(self.tag(), T_NestLoop | T_MergeJoin | T_HashJoin)
    }

    pub fn method(self) -> Option<Method> {
        match self.tag() {
            T_HashJoin => Some(Method::Hash),
            T_MergeJoin => Some(Method::Merge),
            _ if let PlanView::NestLoop(join) = self.view() => {
                Some(if join.parameters().is_empty() { Method::Loop } else { Method::Lookup })
            }
            _ => None,
        }
    }

    /// Whether parallel workers share its rows, rather than each make them all.
    pub fn is_partial(self) -> bool {
        let spine = std::iter::successors(Some(self), |node| node.children().next());
        let mut below_gather =
            spine.take_while(|node| !matches!(node.tag(), T_Gather | T_GatherMerge));
        below_gather.any(Plan::is_parallel_aware)
    }

    /// The plans that feed this one, the outer side first.
    pub fn children(self) -> impl Iterator<Item = Plan> {
        let (outer, listed) = match self.view() {
            PlanView::Append(append) => (None, Some(append.plans())),
            PlanView::MergeAppend(append) => (None, Some(append.plans())),
            PlanView::CustomScan(scan) => (self.outer(), Some(scan.plans())),
            PlanView::SubqueryScan(scan) => (Some(scan.subplan()), None),
            // Its child is only a local plan for rechecking rows.
            PlanView::ForeignScan(_) => (None, None),
            _ => (self.outer(), None),
        };
        outer.into_iter().chain(self.inner()).chain(listed.into_iter().flatten())
    }

    /// The range table indexes that this node itself scans.
    pub fn scanned(self) -> impl Iterator<Item = usize> {
        let several = match self.view() {
            PlanView::ForeignScan(scan) => scan.relids(),
            PlanView::CustomScan(scan) => scan.relids(),
            _ => Relids::EMPTY,
        };
        // The tags of the scans follow each other, and each of their structs begins with a `Scan`.
        let is_scan = (T_SeqScan as u32..T_ForeignScan as u32).contains(&(self.tag() as u32))
            && self.tag() != T_BitmapIndexScan;
        // SAFETY: the cast follows the tag.
        let one = is_scan.then(|| unsafe { (*self.0.cast::<pg_sys::Scan>()).scanrelid } as usize);
        one.into_iter().chain(several.iter())
    }

    /// The estimated rows of the topmost join, over all workers.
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
        // PostgreSQL's `get_parallel_divisor`.
        let processes = f64::from(workers) + (1.0 - 0.3 * f64::from(workers)).max(0.0);
        Some(self.children().find_map(Plan::joined_rows)? * processes)
    }
}
