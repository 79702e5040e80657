//! Compares two plans of one statement, and prepares one to run in place of the other.

use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::parse::TargetEntry;
use crate::pg::nodes::plan::{Plan, PlanView, Statement};
use crate::pg::nodes::wrapper::make_node;
use pgrx::pg_sys::NodeTag::{T_LockRows, T_ModifyTable, T_PlannedStmt, T_Result, T_SubqueryScan};
use pgrx::pg_sys::{self, CmdType, Oid};
use rustc_hash::{FxHashSet, FxHasher};
use std::hash::{Hash, Hasher};
use std::ptr::null_mut;

impl Statement {
    /// A new node in the current memory context.
    fn new(fields: pg_sys::PlannedStmt) -> Self {
        // SAFETY: the node is new, and has this tag.
        unsafe {
            let node = make_node(T_PlannedStmt);
            *node = fields;
            Self(node)
        }
    }

    /// Whether its top node inserts, updates, deletes or merges.
    pub fn writes(self) -> bool {
        self.top().tag() == T_ModifyTable
    }

    /// Whether it adds rows and changes none, so that their order cannot matter to a constraint.
    pub fn only_inserts(self) -> bool {
        // SAFETY: the plan is live, and the cast follows the tag.
        unsafe {
            if !self.writes() || (*self.as_ptr()).hasModifyingCTE {
                return false;
            }
            let write = &*self.top().as_ptr().cast::<pg_sys::ModifyTable>();
            write.operation == pg_sys::CmdType::CMD_INSERT
                && write.onConflictAction != pg_sys::OnConflictAction::ONCONFLICT_UPDATE
        }
    }

    /// The node whose rows are returned, or written.
    fn row_source(self) -> Plan {
        let top = self.top();
        if self.writes()
            && let Some(input) = top.outer()
        {
            return input;
        }
        top
    }

    /// Every node, each before its inputs.
    pub fn nodes(self) -> impl Iterator<Item = Plan> {
        let mut unseen: Vec<_> = self.tops().collect();
        std::iter::from_fn(move || {
            let node = unseen.pop()?;
            unseen.extend(node.children());
            Some(node)
        })
    }

    /// The nodes that find its rows. A write has the same ones as the SELECT that a trial runs for it.
    fn finding_nodes(self) -> impl Iterator<Item = Plan> {
        self.nodes().filter(|&node| !only_passes_rows_on(node))
    }

    /// The range table indexes that it scans. Two plans of one shape list matching ones in the same order.
    pub fn scanned(self) -> impl Iterator<Item = usize> {
        self.finding_nodes().flat_map(Plan::scanned)
    }

    /// The same for two plans that find their rows with the same nodes, over the same relations and indexes.
    pub fn shape(self) -> u64 {
        let mut hasher = FxHasher::default();
        for node in self.finding_nodes() {
            (node.tag() as u32).hash(&mut hasher);
            scanned_index(node).hash(&mut hasher);
            for relid in node.scanned() {
                // Range table indexes count from 1.
                if let Some(entry) = self.range_table().nth(relid.wrapping_sub(1)) {
                    entry.table().hash(&mut hasher);
                    entry.eref().name().hash(&mut hasher);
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
        self.writes() == other.writes()
            && self.has_returning_list_of(other)
            && self.has_columns_of(other)
            && self.has_row_marks_of(other)
            && self.result_relations().eq(other.result_relations())
    }

    fn has_returning_list_of(self, other: Self) -> bool {
        let returning_list = |plan: Self| match plan.top().view() {
            PlanView::ModifyTable(write) => write.returning().as_ptr().cast(),
            _ => null_mut(),
        };
        // SAFETY: both are null or live lists.
        unsafe { pg_sys::equal(returning_list(self), returning_list(other)) }
    }

    /// Whether both find rows of the same types, with the same junk columns in the same places.
    fn has_columns_of(self, other: Self) -> bool {
        let columns = self.row_source().targets().map(Column::new);
        let other_columns = other.row_source().targets().map(Column::new);
        columns.eq(other_columns)
    }

    /// Whether both lock or recheck the rows of the same relations, in the same way.
    fn has_row_marks_of(self, other: Self) -> bool {
        if self.row_marks().count() != other.row_marks().count() {
            return false;
        }
        self.row_marks().zip(other.row_marks()).all(|(mark, other_mark)| {
            mark.relid() == other_mark.relid()
                && mark.id() == other_mark.id()
                && mark.kind() == other_mark.kind()
        })
    }

    pub fn has_foreign_table(self) -> bool {
        self.range_table().any(|entry| entry.relkind() as u8 == pg_sys::RELKIND_FOREIGN_TABLE)
    }

    /// A copy that shares its nodes, and that pg_stat_statements passes over.
    pub fn without_query_id(self) -> Self {
        // SAFETY: the statement is live.
        let fields = unsafe { *self.as_ptr() };
        Self::new(pg_sys::PlannedStmt { queryId: 0, ..fields })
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
            let top = self.top().as_ptr();
            let source = self.row_source().as_ptr();
            // The top node's InitPlans compute parameters that the nodes below it read.
            let init_plans = std::mem::take(&mut (*top).initPlan);
            (*source).initPlan =
                self.changing(|| pg_sys::list_concat(init_plans, (*source).initPlan));
            Self::new(pg_sys::PlannedStmt {
                commandType: CmdType::CMD_SELECT,
                hasReturning: false,
                planTree: source,
                resultRelations: null_mut(),
                rowMarks: null_mut(),
                ..*self.as_ptr()
            })
        }
    }
}

/// What a node's consumer relies on in one of its output columns.
#[derive(PartialEq)]
struct Column {
    type_id: Oid,
    /// A junk column is found by its name. `None` for any other column, whose name does not matter.
    junk_name: Option<Vec<u8>>,
}

impl Column {
    fn new(target: TargetEntry) -> Self {
        let type_id = target.expr().type_id();
        let junk_name = if target.is_junk() { Some(target.name()) } else { None };
        Self { type_id, junk_name }
    }
}

fn only_passes_rows_on(node: Plan) -> bool {
    matches!(node.tag(), T_ModifyTable | T_LockRows | T_Result | T_SubqueryScan)
}

fn scanned_index(node: Plan) -> Option<Oid> {
    match node.view() {
        PlanView::IndexScan(scan) => Some(scan.indexid()),
        PlanView::IndexOnlyScan(scan) => Some(scan.indexid()),
        PlanView::BitmapIndexScan(scan) => Some(scan.indexid()),
        _ => None,
    }
}
