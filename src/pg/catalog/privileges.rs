//! What a role may read, call and change.

use crate::pg::catalog::lookups::{
    check_enable_rls, has_privs_of_role, pg_attribute_aclcheck, pg_class_aclcheck,
};
use crate::pg::nodes::parse::Var;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::make_list;
use crate::pg::utils::host::{check_stack_depth, current_role};
use crate::pg::version;
use pgrx::pg_sys::AclResult::ACLCHECK_OK;
use pgrx::pg_sys::{self, CheckEnableRlsResult, Oid, RTEKind};
use std::ffi::CStr;

/// The column number of a reference to a whole row.
const WHOLE_ROW: i16 = 0;

/// Whether the current role may be shown the texts of this role's statements. It is the rule of
/// `pg_stat_statements`.
pub fn may_see_statements_of(role: Oid) -> bool {
    current_role() == role
        || has_privs_of_role(current_role(), pg_sys::ROLE_PG_READ_ALL_STATS.into())
}

/// Whether the current role may call this function of schema qjoin.
pub fn may_call(name: &CStr, types: &[Oid]) -> bool {
    // SAFETY: the name's parts and the types are live. A missing function raises an error.
    let function = unsafe {
        let schema = pg_sys::makeString(pg_sys::pstrdup(c"qjoin".as_ptr()));
        let name = pg_sys::makeString(pg_sys::pstrdup(name.as_ptr()));
        let qualified_name = make_list([schema, name]);
        pg_sys::LookupFuncName(qualified_name, types.len() as i32, types.as_ptr(), false)
    };
    version::may_execute(function)
}

/// Raises the error that a write gets in a read-only transaction, and so on a standby.
pub fn prevent_if_read_only(what: &CStr) {
    // SAFETY: the string is live.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(what.as_ptr());
        pg_sys::PreventCommandIfParallelMode(what.as_ptr());
    }
}

/// Whether `role` could select this column of every row. It is the test that `pg_stats` makes.
pub fn may_select(role: Oid, table: Oid, column: i16) -> bool {
    is_granted_select(role, table, column)
        && check_enable_rls(table, role, true) != CheckEnableRlsResult::RLS_ENABLED
}

/// Whether `role` has SELECT on the table, or on this column of it.
fn is_granted_select(role: Oid, table: Oid, column: i16) -> bool {
    let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
    if pg_class_aclcheck(table, role, select) == ACLCHECK_OK {
        return true;
    }
    column != WHOLE_ROW && pg_attribute_aclcheck(table, column, role, select) == ACLCHECK_OK
}

/// Whether a table has row security, which does not apply to the current role.
pub fn bypasses_row_security(table: Oid) -> bool {
    check_enable_rls(table, pg_sys::InvalidOid, true) == CheckEnableRlsResult::RLS_NONE_ENV
}

impl Rel {
    /// Whether the estimates of its joins rest on a column that the current role may not select.
    /// Estimates look through subqueries, so those count too.
    pub fn hides_statistics(self) -> bool {
        // A CTE is one of the subplans, and may read the others. So if any subplan hides a column, every CTE
        // is taken to.
        let mut subplans = self.root().global().subroots().flatten();
        let ctes_hide = subplans.any(|level| any_hides(level, level.base_relids(), false));
        any_hides(self.root(), self.relids(), ctes_hide)
    }
}

/// Whether any of these base relations gives a column that the current role may not select. `ctes_hide` is the
/// answer for a scan of a CTE.
fn any_hides(root: Root, relids: Relids, ctes_hide: bool) -> bool {
    check_stack_depth();
    root.relations_in(relids).any(|rel| hides(root, rel, ctes_hide))
}

/// The same for one base relation.
fn hides(root: Root, rel: Rel, ctes_hide: bool) -> bool {
    let entry = rel.entry();
    if entry.kind() == RTEKind::RTE_RELATION {
        return rel.target().exprs().any(|expr| {
            // An expression may read any column.
            let column = expr.as_var().map_or(WHOLE_ROW, Var::number);
            !may_select(current_role(), entry.table(), column)
        });
    }
    if entry.kind() == RTEKind::RTE_CTE {
        return ctes_hide;
    }
    if entry.has_children() {
        // It is a UNION ALL. The first of its family is the relation itself.
        let family = rel.family();
        return family[1..].iter().any(|child| any_hides(root, child.relids(), ctes_hide));
    }
    match rel.subquery() {
        Some(level) => any_hides(level, level.base_relids(), ctes_hide),
        None => false,
    }
}
