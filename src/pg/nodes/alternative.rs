//! Compares two plans of one statement.

use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::parse::TargetEntry;
use crate::pg::nodes::plan::{Plan, PlanView, Statement};
use crate::pg::nodes::wrapper::make_node;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CmdType};
use rustc_hash::{FxHashSet, FxHasher};
use std::hash::{Hash, Hasher};
use std::ptr::null_mut;

impl Statement {
    fn new(fields: pg_sys::PlannedStmt) -> Self {
        // SAFETY: the node is new, and has this tag.
        unsafe {
            let node = make_node(T_PlannedStmt);
            *node = fields;
            Self(node)
        }
    }

    pub fn writes(self) -> bool {
        self.top().tag() == T_ModifyTable
    }

    /// The node whose rows are returned, or written.
    fn row_source(self) -> Plan {
        self.top().outer().filter(|_| self.writes()).unwrap_or(self.top())
    }

    /// Every node, each before its inputs.
    pub fn nodes(self) -> impl Iterator<Item = Plan> {
        let mut unseen: Vec<_> = self.tops().collect();
        std::iter::from_fn(move || unseen.pop().inspect(|node| unseen.extend(node.children())))
    }

    /// The nodes that find its rows. A write has the same ones as the SELECT that a trial runs for it.
    fn finding_nodes(self) -> impl Iterator<Item = Plan> {
        let passes_rows_on = |node: &Plan| {
            matches!(node.tag(), T_ModifyTable | T_LockRows | T_Result | T_SubqueryScan)
        };
        self.nodes().filter(move |node| !passes_rows_on(node))
    }

    /// The range table indexes that it scans. Two plans of one shape list matching ones in the same order.
    pub fn scanned(self) -> impl Iterator<Item = usize> {
        self.finding_nodes().flat_map(Plan::scanned)
    }

    /// The same for two plans that find their rows with the same nodes, over the same relations and indexes.
    pub fn shape(self) -> u64 {
        let mut hasher = FxHasher::default();
        for node in self.finding_nodes() {
            let index = match node.view() {
                PlanView::IndexScan(scan) => Some(scan.indexid()),
                PlanView::IndexOnlyScan(scan) => Some(scan.indexid()),
                PlanView::BitmapIndexScan(scan) => Some(scan.indexid()),
                _ => None,
            };
            (node.tag() as u32, index).hash(&mut hasher);
            for relid in node.scanned() {
                if let Some(entry) = self.range_table().nth(relid.wrapping_sub(1)) {
                    (entry.table(), entry.eref().name()).hash(&mut hasher);
                }
            }
        }
        hasher.finish()
    }

    /// Whether it gives the result of `other`, which was valid at `moment`. A plan that was made later may
    /// rest on a unique index that the statement's snapshot breaks, or read a new partition.
    pub fn may_replace(self, other: Self, moment: Moment) -> bool {
        let known: FxHashSet<_> = other.relations().collect();
        self.relations().all(|relation| known.contains(&relation)) && moment.holds_for_plan(self)
    }

    /// Whether its rows can be handed to the other plan's junk filter, or to its `ModifyTable`. That
    /// node finds its target rows by junk columns, and by them rechecks a row that has changed. The junk
    /// columns for RETURNING have no names, and depend on which constants the planner has folded.
    pub fn gives_rows_like(self, other: Self) -> bool {
        let columns = |plan: Self| {
            let column =
                |own: TargetEntry| (own.expr().type_id(), own.is_junk().then(|| own.name()));
            plan.row_source().targets().map(column)
        };
        let marks =
            |plan: Self| plan.row_marks().map(|mark| (mark.relid(), mark.id(), mark.kind()));
        let returned = |plan: Self| match plan.top().view() {
            PlanView::ModifyTable(write) => write.returning().as_ptr().cast(),
            _ => null_mut(),
        };
        self.writes() == other.writes()
            // SAFETY: both are null or live lists.
            && unsafe { pg_sys::equal(returned(self), returned(other)) }
            && columns(self).eq(columns(other))
            && marks(self).eq(marks(other))
            && self.result_relations().eq(other.result_relations())
    }

    pub fn has_foreign_table(self) -> bool {
        self.range_table().any(|entry| entry.relkind() as u8 == pg_sys::RELKIND_FOREIGN_TABLE)
    }

    /// A copy that shares its nodes, and that pg_stat_statements passes over.
    pub fn without_query_id(self) -> Self {
        // SAFETY: the statement is live.
        Self::new(pg_sys::PlannedStmt { queryId: 0, ..unsafe { *self.0 } })
    }

    /// The part of a rescue's rival that is below its write. Only the write's own plan gives rows that the
    /// first plan's `ModifyTable` can take. The whole statement has qualified, so all that this runs has been
    /// checked, and no node's expressions change. The plan itself is then fit only for EXPLAIN.
    pub(in crate::pg) fn without_writing(self) -> Self {
        if !self.writes() {
            return self;
        }
        // SAFETY: the nodes are live.
        unsafe {
            let (top, source) = (self.top().0, self.row_source().0);
            let init_plans = std::mem::take(&mut (*top).initPlan);
            (*source).initPlan =
                self.changing(|| pg_sys::list_concat(init_plans, (*source).initPlan));
            Self::new(pg_sys::PlannedStmt {
                commandType: CmdType::CMD_SELECT,
                hasReturning: false,
                planTree: source,
                resultRelations: null_mut(),
                rowMarks: null_mut(),
                ..*self.0
            })
        }
    }
}
