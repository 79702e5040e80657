//! What differs between PostgreSQL 15, 16, 17 and 18, but for the hooks' signatures.

use crate::pg::nodes::parse::{Expr, MergeAction, Query, RangeEntry, Var};
use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Class, Clause, Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields};
use crate::pg::utils::hooks::unguarded;
use pgrx::pg_sys::{self, FormData_pg_attribute, IndexScanDesc, Oid, Relation, TupleDesc};
use qjoin_core::{PENALTY, Scan};
use std::ptr::null_mut;

/// Whether disabled nodes are counted apart from a plan's cost.
pub const COUNTS_DISABLED_NODES: bool = cfg!(feature = "pg18");
/// Whether a hook lets an extension add to each plan's EXPLAIN output.
pub const HAS_PER_PLAN_HOOK: bool = cfg!(feature = "pg18");
/// Whether a join with a pseudoconstant clause is kept from `set_join_pathlist_hook`.
pub const HIDES_GATED_JOINS: bool = IS_BEFORE_17;
pub const IS_BEFORE_17: bool = cfg!(any(feature = "pg15", feature = "pg16"));

/// The first expression from this version on, and the second before it.
macro_rules! since {
    (16: $new:expr; else $old:expr) => {
        cfg_select! { feature = "pg15" => $old, _ => $new }
    };
    (17: $new:expr; else $old:expr) => {
        cfg_select! { any(feature = "pg15", feature = "pg16") => $old, _ => $new }
    };
    (18: $new:expr; else $old:expr) => {
        cfg_select! { feature = "pg18" => $new, _ => $old }
    };
}

impl Path {
    pub fn cost(self) -> f64 {
        self.scan().cost
    }

    /// Its costs, with disabled nodes charged as before version 18.
    pub fn scan(self) -> Scan {
        // SAFETY: the path is live.
        let path = unsafe { &*self.as_ptr() };
        let penalty = PENALTY * since!(18: f64::from(path.disabled_nodes); else 0.0);
        let cost = path.total_cost.max(0.0) + penalty;
        Scan { startup: (path.startup_cost + penalty).clamp(0.0, cost), cost }
    }
}

// From version 16 an outer join has a relid, and a clause has a form for each order of them.
impl Root {
    pub fn query_relids(self) -> Relids {
        // SAFETY: the planner's state is live.
        Relids(unsafe { since!(16: (*self.0).all_query_rels; else (*self.0).all_baserels) })
    }
}

impl SpecialJoin {
    pub fn relid(self) -> Option<usize> {
        // SAFETY: the join is live.
        Some(since!(16: unsafe { (*self.0).ojrelid as usize }; else 0)).filter(|&relid| relid != 0)
    }
}

impl Clause {
    /// The same for all forms of one condition.
    pub fn identity(self) -> usize {
        // SAFETY: the clause is live.
        since!(16: unsafe { (*self.0).rinfo_serial as usize }; else self.0.addr())
    }
}

impl Rel {
    /// The equalities that equivalence classes imply between this relation and those in `outer`.
    pub fn implied_equalities(self, outer: Relids) -> List<Clause> {
        use pg_sys::generate_join_implied_equalities as generate;
        let (root, both, outer) = (self.root().0, outer.union(self.relids()).0, outer.0);
        // SAFETY: the sets and the relation are live, and a null join means an inner join.
        unsafe {
            List::wrap(since!(16: generate(root, both, outer, self.0, null_mut());
                else generate(root, both, outer, self.0)))
        }
    }
}

/// Plans and explains a query as PostgreSQL does without a hook. Before version 17 that is not exported.
///
/// # Safety
/// The arguments are those of `ExplainOneQuery_hook`. Errors jump over the caller's frame.
pub unsafe fn explain(
    query: *mut pg_sys::Query,
    options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut pg_sys::ExplainState,
    text: *const std::ffi::c_char,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: the caller's promise.
    unsafe {
        since!(17: unguarded!(
            standard_ExplainOneQuery(query, options, into, state, text, params, environment)
        ); else {
            use pg_sys::{instr_time, pgBufferUsage};
            let (before, started) = (pgBufferUsage, std::time::Instant::now());
            let plan = unguarded!(pg_plan_query(query, text, options, params));
            let (time, mut buffers) = (started.elapsed(), pg_sys::BufferUsage::default());
            let time = since!(16: instr_time { ticks: time.as_nanos() as i64 };
                else instr_time { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ });
            unguarded!(BufferUsageAccumDiff(&mut buffers, &raw const pgBufferUsage, &before));
            let buffers = if (*state).buffers { &raw const buffers } else { std::ptr::null() };
            unguarded!(ExplainOnePlan(plan, into, state, text, params, environment, &time, buffers))
        })
    }
}

/// Whether the current role may call a function.
pub fn may_execute(function: Oid) -> bool {
    has_right(pg_sys::ProcedureRelationId, function, pg_sys::ACL_EXECUTE)
}

/// For a function or a schema, given with its catalog.
pub(super) fn has_right(catalog: Oid, object: Oid, right: u32) -> bool {
    use pg_sys::*;
    let (role, right) = (crate::pg::utils::host::current_role(), right as AclMode);
    // SAFETY: these look up the catalogs, and raise an error for a missing object.
    let result = unsafe {
        since!(16: object_aclcheck(catalog, object, role, right); else match catalog == ProcedureRelationId {
            true => pg_proc_aclcheck(object, role, right),
            false => pg_namespace_aclcheck(object, role, right),
        })
    };
    result == AclResult::ACLCHECK_OK
}

/// `TupleDescAttr`.
///
/// # Safety
/// The descriptor is live, and has this position.
pub(super) unsafe fn attribute<'a>(row: TupleDesc, at: usize) -> &'a FormData_pg_attribute {
    // SAFETY: the caller's promise.
    unsafe {
        &*since!(18: pg_sys::TupleDescAttr(row, at as i32); else (*row).attrs.as_ptr().add(at))
    }
}

/// # Safety
/// As for `index_beginscan`.
pub(super) unsafe fn begin_index_scan([table, index]: [Relation; 2], keys: i32) -> IndexScanDesc {
    let (begin, any) = (pg_sys::index_beginscan, &raw mut pg_sys::SnapshotAnyData);
    // SAFETY: the caller's promise.
    unsafe {
        since!(18: begin(table, index, any, null_mut(), keys, 0);
            else begin(table, index, any, keys, 0))
    }
}

/// Runs for so many rows, or for all if that is 0.
///
/// # Safety
/// The executor has been started.
pub(super) unsafe fn run_executor(raw: *mut pg_sys::QueryDesc, rows: u64, uses_hooks: bool) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    let run = if uses_hooks { pg_sys::ExecutorRun } else { pg_sys::standard_ExecutorRun };
    // SAFETY: the caller's promise.
    unsafe { since!(18: run(raw, forward, rows); else run(raw, forward, rows, true)) }
}

#[cfg(feature = "pg18")]
fields!(Class { derived: List<Clause> = ec_derives_list });
#[cfg(not(feature = "pg18"))]
fields!(Class { derived: List<Clause> = ec_derives });

impl Query {
    /// Its WHERE clause, or a MERGE's ON clause, which version 17 moved out of its place.
    pub fn condition(self) -> Option<Expr> {
        let quals = self.join_tree().quals();
        // SAFETY: the field is null or an expression.
        let on = since!(17: unsafe { Wrap::wrap((*self.0).mergeJoinCondition) }; else quals);
        if self.command() == pg_sys::CmdType::CMD_MERGE { on } else { quals }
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
    pub fn grouped_expression(self, position: usize) -> Option<Expr> {
        // SAFETY: the field is a list of expressions, and empty in any other kind of entry.
        unsafe { List::wrap(since!(18: (*self.0).groupexprs; else null_mut())) }.nth(position)
    }
}

impl MergeAction {
    /// Which rows it is for, numbered as from version 17.
    pub fn match_kind(self) -> u32 {
        // SAFETY: the node is live.
        unsafe { since!(17: (*self.0).matchKind; else if (*self.0).matched { 0 } else { 2 }) }
    }
}

impl Var {
    /// Whether a column in RETURNING is written `old.name` or `new.name`, as version 18 allows.
    pub fn is_old_or_new(self) -> bool {
        // SAFETY: the node is live.
        since!(18: unsafe { (*self.0).varreturningtype } != 0; else false)
    }
}

/// Which of the SQL/JSON operations of versions 16 and 17 a node is. 0 for any other node.
pub fn json_operation(_expr: Expr) -> u32 {
    // SAFETY: each cast follows the tag.
    since!(16: unsafe {
        use pg_sys::*;
        match _expr.tag() {
            NodeTag::T_JsonConstructorExpr => (*_expr.0.cast::<JsonConstructorExpr>()).type_,
            NodeTag::T_JsonIsPredicate => (*_expr.0.cast::<JsonIsPredicate>()).item_type,
            #[cfg(not(feature = "pg16"))]
            NodeTag::T_JsonExpr => (*_expr.0.cast::<JsonExpr>()).op,
            _ => 0,
        }
    }; else 0)
}
