//! What a role may read.

use crate::pg::catalog::lookups::{
    check_enable_rls, has_privs_of_role, pg_attribute_aclcheck, pg_class_aclcheck,
};
use crate::pg::nodes::parse::Var;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::make_list;
use crate::pg::utils::host::{check_stack_depth, current_role};
use pgrx::pg_sys::AclResult::ACLCHECK_OK;
use pgrx::pg_sys::{self, CheckEnableRlsResult, Oid, RTEKind};
use std::ffi::CStr;

const WHOLE_ROW: i16 = 0;

/// The rule of `pg_stat_statements`.
pub fn may_see_statements_of(role: Oid) -> bool {
    current_role() == role
        || has_privs_of_role(current_role(), pg_sys::ROLE_PG_READ_ALL_STATS.into())
}

/// Whether the current role may call this function of schema qjoin.
pub fn may_call(name: &CStr, types: &[Oid]) -> bool {
    // SAFETY: the name's parts and the types are live. A missing function raises an error.
    let function = unsafe {
        let parts = [c"qjoin", name].map(|part| pg_sys::makeString(pg_sys::pstrdup(part.as_ptr())));
        pg_sys::LookupFuncName(make_list(parts), types.len() as i32, types.as_ptr(), false)
    };
    crate::pg::version::may_execute(function)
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
    let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
    let has_column =
        || column != WHOLE_ROW && pg_attribute_aclcheck(table, column, role, select) == ACLCHECK_OK;
    (pg_class_aclcheck(table, role, select) == ACLCHECK_OK || has_column())
        && check_enable_rls(table, role, true) != CheckEnableRlsResult::RLS_ENABLED
}

/// Whether a table has row security, which does not apply to the current role.
pub fn bypasses_row_security(table: Oid) -> bool {
    check_enable_rls(table, pg_sys::InvalidOid, true) == CheckEnableRlsResult::RLS_NONE_ENV
}

impl Rel {
    /// Whether the estimates of its joins rest on a column that the current role may not select.
    /// Estimates look through subqueries, so those count too.
    pub fn hides_statistics(self) -> bool {
        // A CTE is one of the subplans, and may read the others.
        let mut subplans = self.root().global().subroots().flatten();
        let in_ctes = subplans.any(|level| hides_any(level, level.base_relids(), false));
        hides_any(self.root(), self.relids(), in_ctes)
    }
}

fn hides_any(root: Root, relids: Relids, in_ctes: bool) -> bool {
    check_stack_depth();
    root.relations_in(relids).any(|rel| match rel.entry().kind() {
        RTEKind::RTE_RELATION => rel.target().exprs().any(|expr| {
            let column = expr.as_var().map_or(WHOLE_ROW, Var::number);
            !may_select(current_role(), rel.entry().table(), column)
        }),
        RTEKind::RTE_CTE => in_ctes,
        _ if rel.entry().has_children() => {
            rel.family()[1..].iter().any(|own| hides_any(root, own.relids(), in_ctes))
        }
        _ => rel.subquery().is_some_and(|level| hides_any(level, level.base_relids(), in_ctes)),
    })
}
