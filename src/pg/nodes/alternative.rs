//! Compares two plans of one statement, and takes from a plan the part that finds its rows.

use super::repeatable::drop_volatile_targets;
use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::wrapper::{List, Wrap, make_node, oids};
use crate::pg::nodes::{Expr, RangeEntry};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CmdType};
use rustc_hash::FxHasher;
use std::ffi::CStr;
use std::hash::{Hash, Hasher};
use std::ptr::null_mut;

impl Statement {
    pub fn is_parallel(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { (*self.0).parallelModeNeeded }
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
        let mut unseen: Vec<_> = self.subplans().flatten().chain([self.top()]).collect();
        std::iter::from_fn(move || unseen.pop().inspect(|node| unseen.extend(node.children())))
    }

    /// The same for two plans with the same nodes over the same relations and indexes.
    pub fn shape(self) -> u64 {
        let (mut hasher, entries) = (FxHasher::default(), self.range_table().collect::<Vec<_>>());
        for node in self.nodes() {
            // SAFETY: each cast follows the node's tag, and every entry has a name.
            unsafe {
                let index = match node.tag() {
                    T_IndexScan => Some((*node.0.cast::<pg_sys::IndexScan>()).indexid),
                    T_IndexOnlyScan => Some((*node.0.cast::<pg_sys::IndexOnlyScan>()).indexid),
                    T_BitmapIndexScan => Some((*node.0.cast::<pg_sys::BitmapIndexScan>()).indexid),
                    _ => None,
                };
                (node.tag() as u32, index).hash(&mut hasher);
                for entry in node.scanned().filter_map(|at| entries.get(at.checked_sub(1)?)) {
                    (entry.table(), CStr::from_ptr((*(*entry.0).eref).aliasname)).hash(&mut hasher);
                }
            }
        }
        hasher.finish()
    }

    /// Whether it gives the result of `other`, which was valid at `moment`. A plan that was made later may
    /// rest on a unique index that the statement's snapshot breaks, or read a new partition.
    pub fn may_replace(self, other: Self, moment: Moment) -> bool {
        // SAFETY: both fields are lists of OIDs.
        unsafe {
            let (own, others) = ((*self.0).relationOids, (*other.0).relationOids);
            pg_sys::list_difference_oid(own, others).is_null() && moment.holds_for_plan(oids(own))
        }
    }

    /// Whether it calls, or has inlined, a function that is not built in.
    pub fn has_users_functions(self) -> bool {
        // SAFETY: the statement is live.
        unsafe { !(*self.0).invalItems.is_null() }
    }

    /// Whether its rows can be handed to the other plan's junk filter, or to its `ModifyTable`. That
    /// node finds its target rows by junk columns, and by them rechecks a row that has changed. The junk
    /// columns for RETURNING have no names, and depend on which constants the planner has folded.
    pub fn gives_rows_like(self, other: Self) -> bool {
        // SAFETY: the fields are lists of target entries, of row marks and of integers.
        unsafe {
            let columns = |plan: Self| {
                List::<Expr>::wrap((*plan.row_source().0).targetlist).map(move |entry| {
                    let entry = &*entry.0.cast::<pg_sys::TargetEntry>();
                    let name = entry.resname.as_ref().map(|name| CStr::from_ptr(name));
                    (
                        pg_sys::exprType(entry.expr.cast()),
                        entry.resjunk,
                        name.filter(|_| entry.resjunk),
                    )
                })
            };
            let marks = |plan: Self| {
                List::<Expr>::wrap((*plan.0).rowMarks).map(|mark| {
                    let mark = &*mark.0.cast::<pg_sys::PlanRowMark>();
                    (mark.rti, mark.rowmarkId, mark.markType)
                })
            };
            let returned =
                |plan: Self| (*plan.top().0.cast::<pg_sys::ModifyTable>()).returningLists;
            self.writes() == other.writes()
                && (!self.writes() || pg_sys::equal(returned(self).cast(), returned(other).cast()))
                && columns(self).eq(columns(other))
                && marks(self).eq(marks(other))
                && pg_sys::equal(
                    (*self.0).resultRelations.cast(),
                    (*other.0).resultRelations.cast(),
                )
        }
    }

    /// A plan that writes nothing, locks no row, and has NULL for each value that a volatile function
    /// would give. The plan itself is then fit only for EXPLAIN.
    pub fn only_finding_rows(self) -> Self {
        let reading = self.without_writing();
        // SAFETY: the nodes are live, and each cast follows the tag.
        unsafe {
            ((*reading.0).rowMarks, (*reading.0).hasModifyingCTE) = (null_mut(), false);
            for node in reading.nodes() {
                if node.tag() == T_LockRows {
                    (*node.0.cast::<pg_sys::LockRows>()).rowMarks = null_mut();
                }
                if self.writes() {
                    drop_volatile_targets((*node.0).targetlist);
                }
            }
        }
        reading
    }

    pub fn has_foreign_table(self) -> bool {
        self.range_table().any(RangeEntry::is_foreign_table)
    }

    /// A copy that shares its nodes.
    pub fn without_query_id(self) -> Self {
        let copy = make_node::<pg_sys::PlannedStmt>(T_PlannedStmt);
        // SAFETY: the copy is new, and the statement is live.
        unsafe { *copy = pg_sys::PlannedStmt { queryId: 0, ..*self.0 } };
        Self(copy)
    }

    /// A SELECT of the rows that it would write, which shares its nodes. The plan itself is then
    /// fit only for EXPLAIN.
    pub fn without_writing(self) -> Self {
        if !self.writes() {
            return self;
        }
        let reading = make_node::<pg_sys::PlannedStmt>(T_PlannedStmt);
        // SAFETY: the statement is new, and the nodes are live.
        unsafe {
            let (top, source) = (self.top().0, self.row_source().0);
            let init_plans = std::mem::take(&mut (*top).initPlan);
            (*source).initPlan = pg_sys::list_concat(init_plans, (*source).initPlan);
            *reading = pg_sys::PlannedStmt {
                commandType: CmdType::CMD_SELECT,
                hasReturning: false,
                planTree: source,
                resultRelations: null_mut(),
                rowMarks: null_mut(),
                ..*self.0
            };
        }
        Self(reading)
    }
}
