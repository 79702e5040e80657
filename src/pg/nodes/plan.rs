//! Finished plans: their range table and the shape of their joins.

use crate::pg::nodes::RangeEntry;
use crate::pg::nodes::wrapper::{List, Relids, Wrap, node};
use crate::pg::optimizer::join_methods::Method;
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag::{self, *};
use std::ops::Range;
use std::ptr::null_mut;

node! {
    Statement(PlannedStmt, T_PlannedStmt) {
        range_table: List<RangeEntry> = rtable,
        top: Plan = planTree,
        subplans: List<Option<Plan>> = subplans,
    }
}

node! {
    Plan(Plan) {
        tag: NodeTag = type_,
        startup_cost: f64 = startup_cost,
        total_cost: f64 = total_cost,
        is_parallel_aware: bool = parallel_aware,
        rows: f64 = plan_rows,
        outer: Option<Plan> = lefttree,
        inner: Option<Plan> = righttree,
    }
}

/// What a plan scans, in depth-first order, and which stretch of that lies under each join.
#[derive(Default)]
pub struct Outline {
    /// Range table indexes.
    pub scans: Vec<usize>,
    pub joins: Vec<Range<usize>>,
}

impl Statement {
    pub fn outline(self) -> Outline {
        let mut outline = Outline::default();
        self.subplans().flatten().chain([self.top()]).for_each(|plan| outline.visit(plan));
        outline
    }

    pub fn is_compiled(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { (*self.0).jitFlags != 0 }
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

    pub fn is_sort(self) -> bool {
        self.tag() == T_Sort
    }

    pub fn is_materialize(self) -> bool {
        self.tag() == T_Material
    }

    pub fn is_limit(self) -> bool {
        self.tag() == T_Limit
    }

    pub fn method(self) -> Option<Method> {
        match self.tag() {
            T_HashJoin => Some(Method::Hash),
            T_MergeJoin => Some(Method::Merge),
            T_NestLoop => {
                // SAFETY: the cast follows the tag.
                let parameters = unsafe { (*self.0.cast::<pg_sys::NestLoop>()).nestParams };
                Some(if parameters.is_null() { Method::Loop } else { Method::Lookup })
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
        // SAFETY: each cast follows the node's tag.
        let (listed, subquery) = unsafe {
            match self.tag() {
                T_Append => ((*self.0.cast::<pg_sys::Append>()).appendplans, None),
                T_MergeAppend => ((*self.0.cast::<pg_sys::MergeAppend>()).mergeplans, None),
                T_CustomScan => ((*self.0.cast::<pg_sys::CustomScan>()).custom_plans, None),
                T_SubqueryScan => {
                    (null_mut(), Wrap::wrap((*self.0.cast::<pg_sys::SubqueryScan>()).subplan))
                }
                _ => (null_mut(), None),
            }
        };
        // A foreign scan's child is only a local plan for rechecking rows.
        let outer = self.outer().filter(|_| self.tag() != T_ForeignScan);
        // SAFETY: those fields are lists of plans.
        let listed = unsafe { List::<Plan>::wrap(listed) };
        outer.into_iter().chain(self.inner()).chain(listed).chain(subquery)
    }

    /// The range table indexes that this node itself scans.
    pub fn scanned(self) -> impl Iterator<Item = usize> {
        // SAFETY: each cast follows the node's tag.
        let (one, several) = unsafe {
            match self.tag() {
                T_ForeignScan => (None, (*self.0.cast::<pg_sys::ForeignScan>()).fs_relids),
                T_CustomScan => (None, (*self.0.cast::<pg_sys::CustomScan>()).custom_relids),
                T_SeqScan
                | T_SampleScan
                | T_IndexScan
                | T_IndexOnlyScan
                | T_BitmapHeapScan
                | T_TidScan
                | T_TidRangeScan
                | T_SubqueryScan
                | T_FunctionScan
                | T_TableFuncScan
                | T_ValuesScan
                | T_CteScan
                | T_NamedTuplestoreScan
                | T_WorkTableScan => {
                    (Some((*self.0.cast::<pg_sys::Scan>()).scanrelid as usize), null_mut())
                }
                _ => (None, null_mut()),
            }
        };
        one.into_iter().chain(Relids(several).iter())
    }

    /// The estimated rows of the topmost join, over all workers.
    pub fn joined_rows(self) -> Option<f64> {
        check_stack_depth();
        if self.is_join() {
            return Some(self.rows());
        }
        // SAFETY: each cast follows the node's tag.
        let workers = unsafe {
            match self.tag() {
                T_Gather => (*self.0.cast::<pg_sys::Gather>()).num_workers,
                T_GatherMerge => (*self.0.cast::<pg_sys::GatherMerge>()).num_workers,
                _ => 0,
            }
        };
        // PostgreSQL's `get_parallel_divisor`.
        let processes = f64::from(workers) + (1.0 - 0.3 * f64::from(workers)).max(0.0);
        Some(self.children().find_map(Plan::joined_rows)? * processes)
    }
}

impl Outline {
    fn visit(&mut self, plan: Plan) {
        check_stack_depth();
        let start = self.scans.len();
        self.scans.extend(plan.scanned());
        plan.children().for_each(|child| self.visit(child));
        if plan.is_join() || matches!(plan.tag(), T_ForeignScan | T_CustomScan) {
            self.joins.push(start..self.scans.len());
        }
    }
}
