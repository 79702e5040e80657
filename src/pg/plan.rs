//! Finished plans: their range table, the shape of their joins, and the report they carry.

use super::host::check_stack_depth;
use super::nodes::RangeEntry;
use super::wrapper::{List, Relids, Wrap, make_node, node};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::ffi::CStr;
use std::ops::Range;

const CARRIER_NAME: &CStr = c"*QJOIN*";

node! {
    Statement(PlannedStmt) {
        range_table: List<RangeEntry> = rtable,
        top: Plan = planTree,
        subplans: List<Option<Plan>> = subplans,
    }
}

node! {
    Plan(Plan) {
        tag: NodeTag = type_,
        total_cost: f64 = total_cost,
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

    /// Stores text in an unused range table entry, where it survives the plan cache's copying.
    /// Nothing reads `enrname` on an entry of this kind, and parallel workers are not sent it.
    pub fn attach_report(self, report: &str) {
        let entry = make_node::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
        // SAFETY: the entry is new, and is allocated in the plan's own memory context.
        unsafe {
            (*entry).rtekind = RTEKind::RTE_RESULT;
            (*entry).eref = pg_sys::makeAlias(CARRIER_NAME.as_ptr(), std::ptr::null_mut());
            (*entry).enrname = pg_sys::pnstrdup(report.as_ptr().cast(), report.len());
            (*self.0).rtable = pg_sys::lappend((*self.0).rtable, entry.cast());
        }
    }

    pub fn report(self) -> Option<Vec<u8>> {
        let mut results = self.range_table().filter(|entry| entry.kind() == RTEKind::RTE_RESULT);
        // SAFETY: the entries are live, and each name is null or a string.
        results.find_map(|entry| unsafe {
            let entry = &*entry.0;
            let is_carrier =
                !entry.enrname.is_null() && CStr::from_ptr((*entry.eref).aliasname) == CARRIER_NAME;
            is_carrier.then(|| CStr::from_ptr(entry.enrname).to_bytes().to_vec())
        })
    }
}

impl Outline {
    fn visit(&mut self, plan: Plan) {
        use NodeTag::*;
        check_stack_depth();
        let start = self.scans.len();
        let mut children: Vec<Plan> = plan.outer().into_iter().chain(plan.inner()).collect();
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let plans = |list| List::<Plan>::wrap(list);
            let scanned = || (*plan.0.cast::<pg_sys::Scan>()).scanrelid as usize;
            match plan.tag() {
                T_Append => children.extend(plans((*plan.0.cast::<pg_sys::Append>()).appendplans)),
                T_MergeAppend => {
                    children.extend(plans((*plan.0.cast::<pg_sys::MergeAppend>()).mergeplans))
                }
                T_SubqueryScan => {
                    self.scans.push(scanned());
                    children.push(Plan::wrap((*plan.0.cast::<pg_sys::SubqueryScan>()).subplan));
                }
                T_ForeignScan => {
                    self.scans
                        .extend(Relids((*plan.0.cast::<pg_sys::ForeignScan>()).fs_relids).iter());
                    // Its child is only a local plan for rechecking rows.
                    children.clear();
                }
                T_CustomScan => {
                    let scan = &*plan.0.cast::<pg_sys::CustomScan>();
                    self.scans.extend(Relids(scan.custom_relids).iter());
                    children.extend(plans(scan.custom_plans));
                }
                T_SeqScan
                | T_SampleScan
                | T_IndexScan
                | T_IndexOnlyScan
                | T_BitmapHeapScan
                | T_TidScan
                | T_TidRangeScan
                | T_FunctionScan
                | T_TableFuncScan
                | T_ValuesScan
                | T_CteScan
                | T_NamedTuplestoreScan
                | T_WorkTableScan => self.scans.push(scanned()),
                _ => {}
            }
        }
        children.into_iter().for_each(|child| self.visit(child));
        if matches!(
            plan.tag(),
            T_NestLoop | T_MergeJoin | T_HashJoin | T_ForeignScan | T_CustomScan
        ) {
            self.joins.push(start..self.scans.len());
        }
    }
}
