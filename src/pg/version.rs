//! Everything that differs between PostgreSQL 15, 16, 17 and 18.

use super::nodes::{
    Class, Clause, Expr, List, MergeAction, Path, Query, RangeEntry, Relids, Root, SpecialJoin,
    Var, fields,
};
use pgrx::pg_sys::{self, Oid};
use qjoin_core::graph::Scan;

pub use explain::{PerPlanHook, per_plan_hook, standard_explain};
pub use outer_joins::{implied_equalities, join_relids, query_relids};

/// Whether disabled nodes are counted apart from a plan's cost.
pub const COUNTS_DISABLED_NODES: bool = cfg!(feature = "pg18");
/// Whether a join with a pseudoconstant clause is kept from `set_join_pathlist_hook`.
pub const HIDES_GATED_JOINS: bool = cfg!(any(feature = "pg15", feature = "pg16"));

impl Path {
    pub fn cost(self) -> f64 {
        self.scan().cost
    }

    /// Its costs, with disabled nodes charged as before version 18.
    pub fn scan(self) -> Scan {
        // SAFETY: the path is live.
        let path = unsafe { &*self.as_ptr() };
        #[cfg(feature = "pg18")]
        let penalty = qjoin_core::model::PENALTY * f64::from(path.disabled_nodes);
        #[cfg(not(feature = "pg18"))]
        let penalty = 0.0;
        let cost = path.total_cost.max(0.0) + penalty;
        Scan { startup: (path.startup_cost + penalty).clamp(0.0, cost), cost }
    }
}

#[cfg(feature = "pg15")]
mod outer_joins {
    use super::{Clause, Relids, Root, SpecialJoin, pg_sys};

    pub fn query_relids(root: Root) -> Relids {
        root.base_relids()
    }

    pub fn join_relids(inputs: Relids, _: SpecialJoin) -> Relids {
        inputs
    }

    pub use pg_sys::generate_join_implied_equalities as implied_equalities;

    impl SpecialJoin {
        pub fn relid(self) -> Option<usize> {
            None
        }
    }

    impl Clause {
        /// The same for all forms of one condition.
        pub fn identity(self) -> usize {
            self.0 as usize
        }
    }
}

/// From version 16 an outer join has a relid, and a clause has a form for each order of them.
#[cfg(not(feature = "pg15"))]
mod outer_joins {
    use super::{Clause, Relids, Root, SpecialJoin, pg_sys};

    pub fn query_relids(root: Root) -> Relids {
        // SAFETY: the planner's state is live.
        Relids(unsafe { (*root.0).all_query_rels })
    }

    pub fn join_relids(inputs: Relids, join: SpecialJoin) -> Relids {
        // SAFETY: any range table index is a valid member.
        let own = |relid| Relids(unsafe { pg_sys::bms_make_singleton(relid as i32) });
        join.relid().map_or(inputs, |relid| inputs.union(own(relid)))
    }

    /// # Safety
    /// As for `generate_join_implied_equalities`.
    pub unsafe fn implied_equalities(
        root: *mut pg_sys::PlannerInfo,
        both: pg_sys::Relids,
        outer: pg_sys::Relids,
        inner: *mut pg_sys::RelOptInfo,
    ) -> *mut pg_sys::List {
        // SAFETY: the caller's promise; a null join means an inner join.
        unsafe {
            pg_sys::generate_join_implied_equalities(root, both, outer, inner, std::ptr::null_mut())
        }
    }

    impl SpecialJoin {
        pub fn relid(self) -> Option<usize> {
            // SAFETY: the join is live.
            Some(unsafe { (*self.0).ojrelid } as usize).filter(|&relid| relid != 0)
        }
    }

    impl Clause {
        /// The same for all forms of one condition.
        pub fn identity(self) -> usize {
            // SAFETY: the clause is live.
            unsafe { (*self.0).rinfo_serial as usize }
        }
    }
}

mod explain {
    use pgrx::pg_sys::{
        ExplainState, IntoClause, ParamListInfo, PlannedStmt, Query, QueryEnvironment,
    };
    use std::ffi::{c_char, c_int};

    pub type PerPlanHook = unsafe extern "C-unwind" fn(
        *mut PlannedStmt,
        *mut IntoClause,
        *mut ExplainState,
        *const c_char,
        ParamListInfo,
        *mut QueryEnvironment,
    );

    /// The hook that lets an extension add to each plan's EXPLAIN output, new in version 18.
    pub fn per_plan_hook() -> Option<*mut Option<PerPlanHook>> {
        #[cfg(feature = "pg18")]
        return Some(&raw mut pgrx::pg_sys::explain_per_plan_hook);
        #[cfg(not(feature = "pg18"))]
        None
    }

    /// Plans and explains a query as PostgreSQL does without a hook.
    ///
    /// # Safety
    /// The arguments are those of `ExplainOneQuery_hook`. Errors jump over the caller's frame.
    pub unsafe extern "C-unwind" fn standard_explain(
        query: *mut Query,
        options: c_int,
        into: *mut IntoClause,
        state: *mut ExplainState,
        text: *const c_char,
        params: ParamListInfo,
        environment: *mut QueryEnvironment,
    ) {
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        // SAFETY: the caller's promise.
        unsafe {
            unsafe extern "C-unwind" {
                fn standard_ExplainOneQuery(
                    _: *mut Query,
                    _: c_int,
                    _: *mut IntoClause,
                    _: *mut ExplainState,
                    _: *const c_char,
                    _: ParamListInfo,
                    _: *mut QueryEnvironment,
                );
            }
            standard_ExplainOneQuery(query, options, into, state, text, params, environment);
        }
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        // SAFETY: the caller's promise. These versions keep the steps in a static function.
        unsafe {
            use pgrx::pg_sys::{BufferUsage, instr_time, pgBufferUsage};
            unsafe extern "C-unwind" {
                fn pg_plan_query(
                    _: *mut Query,
                    _: *const c_char,
                    _: c_int,
                    _: ParamListInfo,
                ) -> *mut PlannedStmt;
                fn BufferUsageAccumDiff(
                    _: *mut BufferUsage,
                    _: *const BufferUsage,
                    _: *const BufferUsage,
                );
                fn ExplainOnePlan(
                    _: *mut PlannedStmt,
                    _: *mut IntoClause,
                    _: *mut ExplainState,
                    _: *const c_char,
                    _: ParamListInfo,
                    _: *mut QueryEnvironment,
                    _: *const instr_time,
                    _: *const BufferUsage,
                );
            }
            let (buffers_before, started) = (pgBufferUsage, std::time::Instant::now());
            let plan = pg_plan_query(query, text, options, params);
            let elapsed = started.elapsed();
            #[cfg(feature = "pg15")]
            let elapsed = instr_time {
                tv_sec: elapsed.as_secs() as _,
                tv_nsec: elapsed.subsec_nanos().into(),
            };
            #[cfg(feature = "pg16")]
            let elapsed = instr_time { ticks: elapsed.as_nanos() as i64 };
            let mut buffers = BufferUsage::default();
            BufferUsageAccumDiff(&mut buffers, &raw const pgBufferUsage, &buffers_before);
            let buffers = if (*state).buffers { &raw const buffers } else { std::ptr::null() };
            ExplainOnePlan(plan, into, state, text, params, environment, &elapsed, buffers);
        }
    }
}

/// Whether the current role may call a function.
pub fn may_execute(function: Oid) -> bool {
    // SAFETY: these look up the catalogs, and raise an error for a missing function.
    unsafe {
        let (role, execute) = (pg_sys::GetUserId(), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_proc_aclcheck(function, role, execute);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, role, execute);
        result == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// `TupleDescAttr`.
///
/// # Safety
/// The descriptor is live, and has this position.
pub(in crate::pg) unsafe fn attribute<'a>(
    row: pg_sys::TupleDesc,
    position: usize,
) -> &'a pg_sys::FormData_pg_attribute {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        return &*pg_sys::TupleDescAttr(row, position as i32);
        #[cfg(not(feature = "pg18"))]
        &*(*row).attrs.as_ptr().add(position)
    }
}

/// # Safety
/// As for `index_beginscan`.
pub(in crate::pg) unsafe fn begin_index_scan(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan(table, index, snapshot, std::ptr::null_mut(), keys, 0);
        #[cfg(not(feature = "pg18"))]
        pg_sys::index_beginscan(table, index, snapshot, keys, 0)
    }
}

#[cfg(feature = "pg18")]
fields!(Class { derived: List<Clause> = ec_derives_list });
#[cfg(not(feature = "pg18"))]
fields!(Class { derived: List<Clause> = ec_derives });

impl Query {
    /// Its WHERE clause, or a MERGE's ON clause, which version 17 moved out of its place.
    pub fn condition(self) -> Option<Expr> {
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        if self.command() == pg_sys::CmdType::CMD_MERGE {
            // SAFETY: the field is null or an expression.
            return unsafe { Wrap::wrap((*self.0).mergeJoinCondition) };
        }
        self.join_tree().quals()
    }
}

impl RangeEntry {
    /// The view that the rewriter has replaced by this subquery.
    pub fn replaced_view(self) -> Option<Oid> {
        let subquery = self.subquery().filter(|_| self.kind() == pg_sys::RTEKind::RTE_SUBQUERY)?;
        // Version 15 keeps the view only as the subquery's first entry. A view that the subquery
        // reads is a subquery by now.
        let entry = if cfg!(feature = "pg15") { subquery.range_table().next()? } else { self };
        let is_view = entry.relkind() as u8 == pg_sys::RELKIND_VIEW;
        Some(entry.table()).filter(|&view| is_view && view != pg_sys::InvalidOid)
    }

    /// From version 18, what is grouped by is read from a range table entry of its own.
    pub fn grouped_expression(self, _position: usize) -> Option<Expr> {
        #[cfg(feature = "pg18")]
        // SAFETY: the field is a list of expressions, and empty in any other kind of entry.
        return unsafe { List::<Expr>::wrap((*self.0).groupexprs) }.nth(_position);
        #[cfg(not(feature = "pg18"))]
        None
    }
}

impl MergeAction {
    /// Which rows it is for, numbered as from version 17.
    pub fn match_kind(self) -> u32 {
        // SAFETY: the node is live.
        let action = unsafe { &*self.0 };
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return action.matchKind;
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        if action.matched { 0 } else { 2 }
    }
}

impl Var {
    /// Whether a column in RETURNING is written `old.name` or `new.name`, as version 18 allows.
    pub fn is_old_or_new(self) -> bool {
        #[cfg(feature = "pg18")]
        // SAFETY: the node is live.
        return unsafe { (*self.0).varreturningtype }
            != pg_sys::VarReturningType::VAR_RETURNING_DEFAULT;
        #[cfg(not(feature = "pg18"))]
        false
    }
}

/// Runs for so many rows, or for all if that is 0.
///
/// # Safety
/// The executor has been started.
pub(in crate::pg) unsafe fn run_executor(
    execution: *mut pg_sys::QueryDesc,
    rows: u64,
    uses_hooks: bool,
) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    let run = if uses_hooks { pg_sys::ExecutorRun } else { pg_sys::standard_ExecutorRun };
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        run(execution, forward, rows);
        #[cfg(not(feature = "pg18"))]
        run(execution, forward, rows, true);
    }
}

/// Which of the SQL/JSON operations of versions 16 and 17 a node is. 0 for any other node.
pub fn json_operation(expr: Expr) -> u32 {
    match expr.tag() {
        #[cfg(not(feature = "pg15"))]
        // SAFETY: the cast follows the tag.
        pg_sys::NodeTag::T_JsonConstructorExpr => unsafe {
            (*expr.0.cast::<pg_sys::JsonConstructorExpr>()).type_
        },
        #[cfg(not(feature = "pg15"))]
        // SAFETY: the cast follows the tag.
        pg_sys::NodeTag::T_JsonIsPredicate => unsafe {
            (*expr.0.cast::<pg_sys::JsonIsPredicate>()).item_type
        },
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        // SAFETY: the cast follows the tag.
        pg_sys::NodeTag::T_JsonExpr => unsafe { (*expr.0.cast::<pg_sys::JsonExpr>()).op },
        _ => 0,
    }
}

/// Whether a role may look up names in a schema.
pub(in crate::pg) fn may_use_schema(role: pg_sys::Oid, schema: pg_sys::Oid) -> bool {
    let usage = pg_sys::ACL_USAGE as pg_sys::AclMode;
    // SAFETY: these look up the catalogs, and raise an error for a missing schema.
    unsafe {
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_namespace_aclcheck(schema, role, usage);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, usage);
        result == pg_sys::AclResult::ACLCHECK_OK
    }
}
