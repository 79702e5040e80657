//! Copies of a query, for planning and running it again.

use crate::pg::nodes::parse::{Expr, Query, RangeEntry, TargetEntry, View};
use crate::pg::nodes::wrapper::{List, Wrap, copy_node};
use crate::pg::utils::unwind::Failure;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, CmdType, NodeTag};
use std::ffi::CStr;

/// The name that a CTE has in a trial if it writes, and nothing reads it.
pub(in crate::pg) const UNREAD_CTE: &CStr = c"*QJOIN*";

/// For a walk of PostgreSQL's that holds only memory. `None` if it runs out of stack.
fn unless_too_deep<T>(walk: impl FnOnce() -> T) -> Option<T> {
    match Failure::catch(walk) {
        Ok(result) => Some(result),
        Err(failure) if failure.code() == Some(PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX) => {
            None
        }
        Err(failure) => failure.raise(),
    }
}

impl Query {
    /// A deep copy in the current memory context.
    pub fn copy(self) -> Query {
        // SAFETY: the query is live, and so is its copy.
        unsafe { Query::wrap(copy_node(self.as_ptr())) }
    }

    /// Whether all that it changes or locks is done by the top node of its plan, which is no MERGE.
    pub fn finds_rows_before_it_writes(self) -> bool {
        self.command() != CmdType::CMD_MERGE && !self.has_modifying_cte() && !self.has_for_update()
    }

    pub fn is_volatile(self) -> bool {
        unless_too_deep(|| self.node().is_volatile()).unwrap_or(true)
    }

    /// Whether the text that it was made from has a constant.
    pub fn has_constants(self) -> bool {
        let is_written = |node: Expr| node.tag() == NodeTag::T_Const && node.location() >= 0;
        self.node().tree(Expr::parts).any(is_written)
    }

    /// The planner makes the join of a MERGE only for that command, so no SELECT can stand in for it.
    pub fn has_merge_in_cte(self) -> bool {
        self.ctes().any(|cte| cte.query().command() == CmdType::CMD_MERGE)
    }

    /// A copy in which each CTE that writes only selects the rows that it would write.
    pub fn with_reading_ctes(self) -> Self {
        assert!(!self.has_merge_in_cte(), "a trial must not write");
        let copy = self.copy();
        for cte in copy.ctes().filter(|cte| cte.query().command() != CmdType::CMD_SELECT) {
            // SAFETY: only the copy is changed.
            unsafe {
                cte.query().select_returned_columns();
                let cte = &mut *cte.0;
                cte.ctematerialized = pg_sys::CTEMaterialize::CTEMaterializeAlways;
                if cte.cterefcount == 0 {
                    (cte.cterefcount, cte.ctename) = (1, pg_sys::pstrdup(UNREAD_CTE.as_ptr()));
                }
            }
        }
        copy
    }

    /// Turns a write into a SELECT. A returned column has its value from before an UPDATE, and is NULL if
    /// it is computed.
    unsafe fn select_returned_columns(self) {
        // SAFETY: the query is live, and is a copy.
        unsafe {
            self.drop_volatile_values();
            for entry in self.returning() {
                let kept = match entry.expr().view() {
                    View::Var(column) if column.is_old_or_new() => None,
                    View::Var(column) if self.command() == CmdType::CMD_INSERT => {
                        self.targets().find(|own| own.number() == column.number())
                    }
                    View::Var(_) => Some(entry),
                    _ => None,
                };
                let kept = kept.map(|kept| copy_node((*kept.0).expr));
                (*entry.0).expr = kept.unwrap_or_else(|| null_like(entry.expr()));
            }
            let query = &mut *self.0;
            query.targetList = query.returningList;
            (query.commandType, query.resultRelation) = (CmdType::CMD_SELECT, 0);
            self.drop_what_follows_a_write();
        }
    }

    /// A copy with only those expressions that a trial computes.
    pub fn as_run_in_trials(self) -> Self {
        let copy = self.copy();
        if copy.command() != CmdType::CMD_SELECT {
            // SAFETY: only the copy is changed.
            unsafe {
                copy.drop_volatile_values();
                copy.drop_what_follows_a_write();
            }
        }
        copy
    }

    /// Makes NULL of each volatile value that it would write. The subquery of an INSERT is its SELECT.
    unsafe fn drop_volatile_values(self) {
        let is_insert = self.command() == CmdType::CMD_INSERT;
        let selects = self.range_table().filter(|_| is_insert).filter_map(RangeEntry::subquery);
        // SAFETY: the query is a copy.
        selects.chain([self]).for_each(|query| unsafe { drop_volatile_targets(query.targets()) });
    }

    unsafe fn drop_what_follows_a_write(self) {
        // SAFETY: the query is live, and is a copy.
        let query = unsafe { &mut *self.0 };
        (query.returningList, query.mergeActionList) = Default::default();
        (query.onConflict, query.withCheckOptions) = Default::default();
    }

    /// A copy that planning the query leaves intact. The names of the columns are most of a small
    /// query, and the planner never changes them, so the copy shares those.
    pub fn copy_before_planning(self) -> Option<Self> {
        use std::mem::take;
        // SAFETY: the entries are live, and get their fields back whatever happens.
        unsafe {
            let shared: Vec<_> = (self.range_table().map(|entry| &mut *entry.0))
                .map(|entry| {
                    (take(&mut entry.eref), take(&mut entry.alias), take(&mut entry.joinaliasvars))
                })
                .collect();
            let copy = Failure::catch(|| self.copy());
            for query in [Some(self), copy.as_ref().ok().copied()].into_iter().flatten() {
                for (entry, &fields) in query.range_table().zip(&shared) {
                    ((*entry.0).eref, (*entry.0).alias, (*entry.0).joinaliasvars) = fields;
                }
            }
            copy.map_or_else(|failure| unless_too_deep(|| failure.raise()), Some)
        }
    }
}

fn null_like(value: Expr) -> *mut pg_sys::Expr {
    let (kind, modifier) = (value.type_id(), value.type_modifier());
    // SAFETY: the expression is live.
    unsafe { pg_sys::makeNullConst(kind, modifier, value.collation()) }.cast()
}

/// # Safety
/// The targets may be changed.
pub(super) unsafe fn drop_volatile_targets(targets: List<TargetEntry>) {
    for entry in targets.filter(|entry| entry.expr().is_volatile()) {
        // SAFETY: the caller's promise.
        unsafe { (*entry.0).expr = null_like(entry.expr()) };
    }
}
