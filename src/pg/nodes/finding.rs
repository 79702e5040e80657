//! Builds the SELECT that finds the rows which a statement would write or lock.
//!
//! A trial plans and runs that SELECT in the statement's place. It has the same relations and conditions,
//! so it gets the same joins, and an order that wins for it can be given to the statement.

use crate::pg::nodes::parse::{Cte, Expr, Query, TargetEntry, Var, View};
use crate::pg::nodes::wrapper::{Wrap, make_list, make_node};
use crate::pg::version;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, LockClauseStrength, NodeTag, ParamKind, RTEKind};
use std::ffi::CStr;
use std::ptr::null_mut;

/// The name that a CTE gets if it writes and nothing reads it. The trial must read it itself.
pub(in crate::pg) const UNREAD_CTE: &CStr = c"*QJOIN*";

/// Says whether a trial may compute a value that the statement would write.
pub type MayCompute<'a> = &'a dyn Fn(Expr) -> bool;

impl Query {
    /// Whether it writes no row and locks none, at any level.
    pub fn only_reads(self) -> bool {
        self.levels()
            .all(|level| level.command() == CmdType::CMD_SELECT && level.row_marks().is_empty())
    }

    /// The SELECT for a query that has been rewritten but not planned. A query that only reads is its own.
    pub fn finding_rows(self, may_compute: MayCompute) -> Self {
        if self.only_reads() {
            return self;
        }
        let copy = self.copy();
        // SAFETY: only the copy is changed.
        unsafe {
            for level in copy.levels().collect::<Vec<_>>() {
                if !level.row_marks().is_empty() {
                    mark_rows_without_locks(level);
                }
            }
            // Only the top level can have CTEs that write.
            for cte in copy.ctes().filter(|cte| cte.query().command() != CmdType::CMD_SELECT) {
                make_cte_read(cte, may_compute);
            }
            (*copy.0).hasModifyingCTE = false;
            if copy.command() != CmdType::CMD_SELECT {
                let values = written_values(copy, may_compute);
                make_select(copy, values.into_iter().map(|(_, value)| value).collect());
            }
        }
        copy
    }
}

/// Turns a CTE's write into a SELECT of the columns that it returns.
///
/// # Safety
/// The CTE is part of a copy. That goes for the arguments of all functions below.
unsafe fn make_cte_read(cte: Cte, may_compute: MayCompute) {
    let query = cte.query();
    // SAFETY: the caller's promise.
    unsafe {
        let written = written_values(query, may_compute);
        let returned =
            query.returning().map(|column| returned_value(query, column.expr(), &written));
        make_select(query, returned.collect());

        let cte = &mut *cte.0;
        cte.ctematerialized = pg_sys::CTEMaterialize::CTEMaterializeAlways;
        if cte.cterefcount == 0 {
            cte.cterefcount = 1;
            cte.ctename = pg_sys::pstrdup(UNREAD_CTE.as_ptr());
        }
    }
}

/// What stands in for a value of RETURNING: a column as it is inserted, or as it was before an UPDATE or
/// DELETE. Anything else depends on the write itself, and is NULL.
fn returned_value(query: Query, value: Expr, written: &[(i16, Expr)]) -> Expr {
    let column = match value.view() {
        View::Var(column) if !column.is_old_or_new() => column,
        _ => return null_like(value),
    };
    match query.command() {
        CmdType::CMD_UPDATE | CmdType::CMD_DELETE if is_scanned(query, column) => value,
        CmdType::CMD_INSERT => {
            match written.iter().find(|(number, _)| *number == column.number()) {
                Some((_, inserted)) => inserted.copy(),
                None => null_like(value),
            }
        }
        _ => null_like(value),
    }
}

/// False for a column of a view with an INSTEAD OF trigger. Only that trigger gives it a value.
fn is_scanned(query: Query, column: Var) -> bool {
    query.entry(column.relid()).relkind() as u8 != pg_sys::RELKIND_VIEW
}

/// The values that a write computes before it changes a row, each with its column's number. One that may
/// not be computed has a stand-in.
unsafe fn written_values(query: Query, may_compute: MayCompute) -> Vec<(i16, Expr)> {
    // SAFETY: the caller's promise.
    unsafe {
        match query.command() {
            CmdType::CMD_MERGE => return merged_columns(query),
            CmdType::CMD_INSERT => {
                query.range_table().filter_map(|entry| entry.subquery()).for_each(|select| {
                    replace_inserted_values(select, may_compute);
                })
            }
            _ => {}
        }
    }
    // In `SET (a, b) = (SELECT ...)`, each column reads from a further target, which must stay if they do.
    let keeps_all = query.targets().all(|target| may_compute(target.expr()));
    let value_of = |target: TargetEntry| {
        let value = target.expr();
        let is_kept = keeps_all || (may_compute(value) && !reads_another_target(value));
        (target.number(), if is_kept { value } else { null_that_reads_like(value) })
    };
    query.targets().map(value_of).collect()
}

fn reads_another_target(value: Expr) -> bool {
    value.tree(Expr::children).any(|node| {
        matches!(node.view(), View::Param(parameter) if parameter.kind() == ParamKind::PARAM_MULTIEXPR)
    })
}

/// Gives stand-ins to the values in an INSERT's SELECT that may not be computed, as far as the rows stay
/// the same. These are the rules by which the planner drops a subquery's unused outputs.
unsafe fn replace_inserted_values(select: Query, may_compute: MayCompute) {
    if select.set_operations().is_some() {
        return;
    }
    // Above an aggregate or a window, a column cannot be read on its own.
    let has_plain_rows = !select.has_aggregates()
        && !select.has_windows()
        && select.having().is_none()
        && select.grouping().is_empty()
        && select.grouping_sets().is_empty();
    for target in select.targets() {
        let value = target.expr();
        let decides_rows = target.reference() != 0 || value.returns_set();
        if decides_rows || may_compute(value) {
            continue;
        }
        let stand_in = if has_plain_rows { null_that_reads_like(value) } else { null_like(value) };
        // SAFETY: the caller's promise.
        unsafe { (*target.0).expr = stand_in.0.cast() };
    }
}

/// Makes the join that the planner would make for a MERGE, and returns the source's columns that its
/// actions read.
unsafe fn merged_columns(query: Query) -> Vec<(i16, Expr)> {
    unsafe extern "C-unwind" {
        fn transform_MERGE_to_join(query: *mut pg_sys::Query);
    }
    // SAFETY: the caller's promise. The planner makes this call first, too.
    unsafe { pg_guard_ffi_boundary(|| transform_MERGE_to_join(query.0)) };

    let mut columns = Vec::new();
    for action in query.merge_actions() {
        let values = action.targets().map(TargetEntry::expr).chain(action.condition());
        let of_source =
            values.flat_map(columns_in).filter(|column| column.relid() != query.result_relation());
        columns.extend(of_source.map(|column| (0, column.node())));
    }
    columns
}

/// Turns a write into a SELECT of these values.
unsafe fn make_select(query: Query, values: Vec<Expr>) {
    // SAFETY: the caller's promise.
    unsafe {
        if query.command() != CmdType::CMD_INSERT {
            mark_rows_without_locks(query);
        }
        let target = |(value, number): (Expr, i16)| {
            pg_sys::makeTargetEntry(value.0.cast(), number, null_mut(), false)
        };
        let fields = &mut *query.0;
        fields.commandType = CmdType::CMD_SELECT;
        fields.resultRelation = 0;
        fields.targetList = make_list(values.into_iter().zip(1..).map(target));
        fields.returningList = null_mut();
        fields.onConflict = null_mut();
        fields.withCheckOptions = null_mut();
        version::forget_merge_actions(query);
    }
}

/// Replaces a query level's row marks by one on an entry that is no table, as in `FOR UPDATE OF subquery`.
///
/// That locks nothing. But the planner then carries each table's row identifier through the joins, as it
/// does for a write or a lock, which rules out the same index-only scans, removed joins and workers.
unsafe fn mark_rows_without_locks(query: Query) {
    // SAFETY: the caller's promise, and the nodes are new.
    unsafe {
        let entry = make_node::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
        (*entry).rtekind = RTEKind::RTE_RESULT;
        (*entry).eref = pg_sys::makeAlias(c"*NO LOCK*".as_ptr(), null_mut());
        (*query.0).rtable = pg_sys::lappend((*query.0).rtable, entry.cast());

        let mark = make_node::<pg_sys::RowMarkClause>(NodeTag::T_RowMarkClause);
        (*mark).rti = query.range_table().len() as u32;
        (*mark).strength = LockClauseStrength::LCS_FORKEYSHARE;
        (*query.0).rowMarks = make_list([mark]);
    }
}

/// The columns that a value reads outside its subqueries.
fn columns_in(value: Expr) -> impl Iterator<Item = Var> {
    value.tree(Expr::children).filter_map(|node| match node.view() {
        View::Var(column) => Some(column),
        _ => None,
    })
}

fn null_like(value: Expr) -> Expr {
    // SAFETY: the expression is live, and the result is a new node.
    unsafe {
        Expr::wrap(pg_sys::makeNullConst(value.type_id(), value.type_modifier(), value.collation()))
    }
}

/// `CASE WHEN column IS NULL THEN NULL ... END` over the columns of a value. With a plain NULL, the planner
/// could leave out a table that the statement needs.
fn null_that_reads_like(value: Expr) -> Expr {
    // SAFETY: the nodes are new, and get all the fields that the parser would give them.
    unsafe {
        let test_of = |column: Var| {
            let test = make_node::<pg_sys::NullTest>(NodeTag::T_NullTest);
            (*test).arg = column.node().copy().0.cast();
            (*test).nulltesttype = pg_sys::NullTestType::IS_NULL;
            (*test).location = -1;
            let arm = make_node::<pg_sys::CaseWhen>(NodeTag::T_CaseWhen);
            (*arm).expr = test.cast();
            (*arm).result = null_like(value).0.cast();
            (*arm).location = -1;
            arm
        };
        let arms = make_list(columns_in(value).map(test_of));
        if arms.is_null() {
            return null_like(value);
        }
        let case = make_node::<pg_sys::CaseExpr>(NodeTag::T_CaseExpr);
        (*case).casetype = value.type_id();
        (*case).casecollid = value.collation();
        (*case).args = arms;
        (*case).defresult = null_like(value).0.cast();
        (*case).location = -1;
        Expr::wrap(case)
    }
}
