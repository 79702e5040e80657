//! Copies of a query, for planning and running it again.

use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::nodes::{Expr, Query};
use crate::pg::utils::unwind::Failure;
use crate::pg::version;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, CmdType, NodeTag, TargetEntry};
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
    /// Whether all that it changes or locks is done by the top node of its plan, which is no MERGE.
    pub fn finds_rows_before_it_writes(self) -> bool {
        // SAFETY: the query is live.
        let query = unsafe { &*self.0 };
        query.commandType != CmdType::CMD_MERGE && !query.hasModifyingCTE && !query.hasForUpdate
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: the query is live.
        unless_too_deep(|| unsafe { pg_sys::contain_volatile_functions(self.0.cast()) })
            .unwrap_or(true)
    }

    /// Whether the text that it was made from has a constant.
    pub fn has_constants(self) -> bool {
        let mut unseen = vec![Expr(self.0.cast())];
        while let Some(node) = unseen.pop() {
            match node.tag() {
                NodeTag::T_Query => unseen.extend(Self(node.0.cast()).parts()),
                // SAFETY: the node is live.
                NodeTag::T_Const if unsafe { pg_sys::exprLocation(node.0) } >= 0 => return true,
                _ => unseen.extend(node.children()),
            }
        }
        false
    }

    fn copy(self) -> Self {
        // SAFETY: the query is live.
        Self(unsafe { pg_sys::copyObjectImpl(self.0.cast()) }.cast())
    }

    /// The planner makes the join of a MERGE only for that command, so no SELECT can stand in for it.
    pub fn has_merge_in_cte(self) -> bool {
        // SAFETY: the list holds CTEs, each with a query.
        self.ctes().any(|cte| unsafe {
            let query = (*cte.0.cast::<pg_sys::CommonTableExpr>()).ctequery.cast::<pg_sys::Query>();
            (*query).commandType == CmdType::CMD_MERGE
        })
    }

    /// A copy in which each CTE that writes only selects the rows that it would write.
    pub fn with_reading_ctes(self) -> Self {
        assert!(!self.has_merge_in_cte(), "a trial must not write");
        let copy = self.copy();
        for cte in copy.ctes() {
            // SAFETY: only the copy is changed, and each cast follows the list's type.
            unsafe {
                let cte = &mut *cte.0.cast::<pg_sys::CommonTableExpr>();
                let query = Self(cte.ctequery.cast());
                if (*query.0).commandType == CmdType::CMD_SELECT {
                    continue;
                }
                query.select_returned_columns();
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
            let query = &mut *self.0;
            for entry in targets(query.returningList) {
                let value = Expr::wrap(entry.expr);
                let column = (value.tag() == NodeTag::T_Var).then(|| value.as_var()).flatten();
                let kept = match column.filter(|_| !version::is_old_or_new(value)) {
                    Some(column) if query.commandType == CmdType::CMD_INSERT => {
                        targets(query.targetList)
                            .find(|own| own.resno == column.number)
                            .map(|own| own.expr)
                    }
                    column => column.map(|_| entry.expr),
                };
                entry.expr = kept.map_or_else(
                    || null_like(entry.expr),
                    |kept| pg_sys::copyObjectImpl(kept.cast()).cast(),
                );
            }
            query.targetList = query.returningList;
            (query.commandType, query.resultRelation) = (CmdType::CMD_SELECT, 0);
            self.drop_what_follows_a_write();
        }
    }

    /// A copy with only those expressions that a trial computes.
    pub fn as_run_in_trials(self) -> Self {
        let copy = self.copy();
        // SAFETY: only the copy is changed.
        unsafe {
            if (*copy.0).commandType != CmdType::CMD_SELECT {
                copy.drop_volatile_values();
                copy.drop_what_follows_a_write();
            }
        }
        copy
    }

    /// Makes NULL of each volatile value that it would write. The subquery of an INSERT is its SELECT.
    unsafe fn drop_volatile_values(self) {
        // SAFETY: the query is live, and is a copy.
        unsafe {
            let is_insert = (*self.0).commandType == CmdType::CMD_INSERT;
            let selects = self
                .range_table()
                .filter(|_| is_insert)
                .filter_map(|entry| (*entry.0).subquery.as_ref());
            selects.chain([&*self.0]).for_each(|query| drop_volatile_targets(query.targetList));
        }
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

/// # Safety
/// The list holds target entries, which nothing else uses meanwhile.
unsafe fn targets<'a>(list: *mut pg_sys::List) -> impl Iterator<Item = &'a mut TargetEntry> {
    // SAFETY: the caller's promise.
    unsafe { List::<Expr>::wrap(list).map(|entry| &mut *entry.0.cast()) }
}

unsafe fn null_like(value: *mut pg_sys::Expr) -> *mut pg_sys::Expr {
    // SAFETY: the expression is live.
    unsafe {
        let (kind, modifier) = (pg_sys::exprType(value.cast()), pg_sys::exprTypmod(value.cast()));
        pg_sys::makeNullConst(kind, modifier, pg_sys::exprCollation(value.cast())).cast()
    }
}

/// # Safety
/// The list holds target entries that may be changed.
pub(super) unsafe fn drop_volatile_targets(list: *mut pg_sys::List) {
    // SAFETY: the caller's promise.
    unsafe {
        for entry in
            targets(list).filter(|entry| pg_sys::contain_volatile_functions(entry.expr.cast()))
        {
            entry.expr = null_like(entry.expr);
        }
    }
}
