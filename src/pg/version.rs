//! Everything that differs between PostgreSQL 15, 16, 17 and 18.

use crate::pg::nodes::wrapper::Relids;
use crate::pg::nodes::{Class, Clause, Expr, Path, Root, SpecialJoin};
use pgrx::pg_sys;
use qjoin_core::graph::Scan;
use std::ffi::c_void;

pub use explain::{PerPlanHook, per_plan_hook, standard_explain};
pub use outer_joins::{implied_equalities, join_relids, query_relids};

/// Whether disabled nodes are counted apart from a plan's cost.
pub const COUNTS_DISABLED_NODES: bool = cfg!(feature = "pg18");
/// Whether a join with a pseudoconstant clause is kept from `set_join_pathlist_hook`.
pub const HIDES_GATED_JOINS: bool = cfg!(any(feature = "pg15", feature = "pg16"));

impl Path {
    /// Its costs, with disabled nodes charged as before version 18.
    pub fn scan(self) -> Scan {
        // SAFETY: the path is live.
        let path = unsafe { &*self.0 };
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

/// `expression_tree_walker`, without a guard of its own.
///
/// # Safety
/// The node is live, and `step` expects `context`.
pub(in crate::pg) unsafe fn walk(
    node: *mut pg_sys::Node,
    step: Walker,
    context: *mut c_void,
) -> bool {
    unsafe extern "C-unwind" {
        #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
        fn expression_tree_walker(_: *mut pg_sys::Node, _: Walker, _: *mut c_void) -> bool;
    }
    // SAFETY: the caller's promise.
    unsafe { expression_tree_walker(node, step, context) }
}

/// `query_tree_walker`, without a guard of its own.
///
/// # Safety
/// As for `walk`.
pub(in crate::pg) unsafe fn walk_query(
    query: *mut pg_sys::Query,
    step: Walker,
    context: *mut c_void,
) -> bool {
    unsafe extern "C-unwind" {
        #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
        fn query_tree_walker(_: *mut pg_sys::Query, _: Walker, _: *mut c_void, flags: i32) -> bool;
    }
    // SAFETY: the caller's promise.
    unsafe { query_tree_walker(query, step, context, pg_sys::QTW_IGNORE_JOINALIASES as i32) }
}

/// `raw_expression_tree_walker`, without a guard of its own.
///
/// # Safety
/// As for `walk`.
pub(in crate::pg) unsafe fn walk_raw(
    node: *mut pg_sys::Node,
    step: Walker,
    context: *mut c_void,
) -> bool {
    unsafe extern "C-unwind" {
        #[cfg_attr(not(feature = "pg15"), link_name = "raw_expression_tree_walker_impl")]
        fn raw_expression_tree_walker(_: *mut pg_sys::Node, _: Walker, _: *mut c_void) -> bool;
    }
    // SAFETY: the caller's promise.
    unsafe { raw_expression_tree_walker(node, step, context) }
}

type Walker = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> bool;

/// Whether the current role may call a function.
pub fn may_execute(function: pg_sys::Oid) -> bool {
    let execute = pg_sys::ACL_EXECUTE as pg_sys::AclMode;
    // SAFETY: these look up the catalogs, and raise an error for a missing function.
    unsafe {
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_proc_aclcheck(function, pg_sys::GetUserId(), execute);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(
            pg_sys::ProcedureRelationId,
            function,
            pg_sys::GetUserId(),
            execute,
        );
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

/// The equalities that have been derived from a class so far.
pub(in crate::pg) fn derived_clauses(class: Class) -> *mut pg_sys::List {
    // SAFETY: the class is live.
    let class = unsafe { &*class.0 };
    #[cfg(feature = "pg18")]
    return class.ec_derives_list;
    #[cfg(not(feature = "pg18"))]
    class.ec_derives
}

/// A query's WHERE clause, or a MERGE's ON clause, which version 17 moved out of its place.
///
/// # Safety
/// The node is one that the parser has made.
pub unsafe fn condition(query: &pg_sys::Query) -> *mut pg_sys::Node {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    if query.commandType == pg_sys::CmdType::CMD_MERGE {
        return query.mergeJoinCondition;
    }
    // SAFETY: a query that can be planned has a join tree.
    unsafe { (*query.jointree).quals }
}

/// The view that the rewriter has replaced by this subquery.
///
/// # Safety
/// The node is one that the parser has made.
pub unsafe fn view_of(entry: &pg_sys::RangeTblEntry) -> Option<pg_sys::Oid> {
    if entry.rtekind != pg_sys::RTEKind::RTE_SUBQUERY {
        return None;
    }
    // Version 15 keeps the view only as the subquery's first entry. A view that the subquery
    // reads is a subquery by now.
    #[cfg(feature = "pg15")]
    // SAFETY: the subquery and its range table are live.
    let entry = unsafe {
        &*(*(*entry.subquery).rtable.as_ref()?.elements).ptr_value.cast::<pg_sys::RangeTblEntry>()
    };
    (entry.relkind as u8 == pg_sys::RELKIND_VIEW && entry.relid != pg_sys::InvalidOid)
        .then_some(entry.relid)
}

/// From version 18, what is grouped by is read from a range table entry of its own.
///
/// # Safety
/// The entry is one that the parser has made.
pub unsafe fn grouped_expression(_entry: &pg_sys::RangeTblEntry, _position: usize) -> Option<Expr> {
    #[cfg(feature = "pg18")]
    if _entry.rtekind == pg_sys::RTEKind::RTE_GROUP {
        // SAFETY: the field is a list of expressions.
        let mut grouped: crate::pg::nodes::wrapper::List<Expr> =
            unsafe { crate::pg::nodes::wrapper::Wrap::wrap(_entry.groupexprs) };
        return grouped.nth(_position);
    }
    None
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

/// Which rows a WHEN clause of MERGE is for, numbered as from version 17.
pub fn merge_match_kind(action: &pg_sys::MergeAction) -> u32 {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    return action.matchKind;
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    if action.matched { 0 } else { 2 }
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

/// Whether a column in RETURNING is written `old.name` or `new.name`, as version 18 allows.
pub(in crate::pg) fn is_old_or_new(_column: Expr) -> bool {
    #[cfg(feature = "pg18")]
    if _column.tag() == pg_sys::NodeTag::T_Var {
        // SAFETY: the cast follows the tag.
        let kind = unsafe { (*_column.0.cast::<pg_sys::Var>()).varreturningtype };
        return kind != pg_sys::VarReturningType::VAR_RETURNING_DEFAULT;
    }
    false
}
