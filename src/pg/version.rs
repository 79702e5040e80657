//! What differs between PostgreSQL 15, 16, 17 and 18, but for the hooks' signatures.
//!
//! A build has one of the features `pg15` to `pg18`. Where C would test `PG_VERSION_NUM`, a statement
//! or a function is written once for each side of the change, under `#[cfg]`.

use crate::pg::nodes::parse::{Expr, MergeAction, Query, RangeEntry, Var};
use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::planner::{Class, Clause, Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields};
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::current_role;
use pgrx::pg_sys::{self, FormData_pg_attribute, IndexScanDesc, Oid, Relation, TupleDesc};
use qjoin_core::{PENALTY, Scan};

/// Whether disabled nodes are counted apart from a plan's cost.
pub const COUNTS_DISABLED_NODES: bool = cfg!(feature = "pg18");
/// Whether a hook lets an extension add to each plan's EXPLAIN output.
pub const HAS_PER_PLAN_HOOK: bool = cfg!(feature = "pg18");
/// Whether a join with a pseudoconstant clause is kept from `set_join_pathlist_hook`.
pub const HIDES_GATED_JOINS: bool = IS_BEFORE_17;
/// Whether the planner drops a test for NULL on a column that is declared NOT NULL.
pub const DROPS_NULL_TESTS: bool = !IS_BEFORE_17;
pub const IS_BEFORE_17: bool = cfg!(any(feature = "pg15", feature = "pg16"));

impl Path {
    /// The total cost, as [`Path::scan`] gives it.
    pub fn cost(self) -> f64 {
        self.scan().cost
    }

    /// The start-up and total cost. Version 18 counts disabled nodes apart from the cost. They are
    /// charged here as earlier versions charge them, so that one number ranks paths in all versions.
    pub fn scan(self) -> Scan {
        // SAFETY: the path is live.
        let path = unsafe { &*self.as_ptr() };

        #[cfg(feature = "pg18")]
        let disabled_nodes = f64::from(path.disabled_nodes);
        #[cfg(not(feature = "pg18"))]
        let disabled_nodes = 0.0;

        let penalty = PENALTY * disabled_nodes;
        let cost = path.total_cost.max(0.0) + penalty;
        let startup = (path.startup_cost + penalty).clamp(0.0, cost);
        Scan { startup, cost }
    }
}

// `query_relids` is the set that a query level's topmost join has. From version 16 it holds the
// outer joins as well as the base relations.
#[cfg(feature = "pg15")]
fields!(Root { query_relids: Relids = all_baserels });
#[cfg(not(feature = "pg15"))]
fields!(Root { query_relids: Relids = all_query_rels });

// `derived` lists the equalities that the planner has made from a class so far.
#[cfg(feature = "pg18")]
fields!(Class { derived: List<Clause> = ec_derives_list });
#[cfg(not(feature = "pg18"))]
fields!(Class { derived: List<Clause> = ec_derives });

impl SpecialJoin {
    /// The join's own range table index. From version 16 an outer join has one, but a semi join has
    /// none.
    #[cfg(not(feature = "pg15"))]
    pub fn relid(self) -> Option<usize> {
        // SAFETY: the join is live.
        let relid = unsafe { (*self.as_ptr()).ojrelid };
        if relid == 0 { None } else { Some(relid as usize) }
    }

    #[cfg(feature = "pg15")]
    pub fn relid(self) -> Option<usize> {
        None
    }
}

impl Clause {
    /// A number that is the same for all forms of one condition. From version 16 a condition has a
    /// form for each order in which the outer joins around it may be done.
    #[cfg(not(feature = "pg15"))]
    pub fn identity(self) -> usize {
        // SAFETY: the clause is live.
        unsafe { (*self.as_ptr()).rinfo_serial as usize }
    }

    #[cfg(feature = "pg15")]
    pub fn identity(self) -> usize {
        self.as_ptr().addr()
    }
}

impl Rel {
    /// The equalities that equivalence classes imply for an inner join of this relation to those in
    /// `outer`.
    pub fn implied_equalities(self, outer: Relids) -> List<Clause> {
        let root = self.root().as_ptr();
        let joined = outer.union(self.relids());
        let inner = self.as_ptr();
        // SAFETY: the sets and the relation are live, and the result is a list of clauses.
        unsafe {
            #[cfg(feature = "pg15")]
            let list = pg_sys::generate_join_implied_equalities(root, joined.0, outer.0, inner);
            #[cfg(not(feature = "pg15"))]
            let list = {
                let no_outer_join = std::ptr::null_mut();
                pg_sys::generate_join_implied_equalities(
                    root,
                    joined.0,
                    outer.0,
                    inner,
                    no_outer_join,
                )
            };
            List::wrap(list)
        }
    }
}

/// Plans and explains a query as PostgreSQL does without a hook.
///
/// # Safety
/// The arguments are those of `ExplainOneQuery_hook`. Errors jump over the caller's frame.
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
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
        unguarded!(standard_ExplainOneQuery(query, options, into, state, text, params, environment))
    }
}

/// Before version 17 there is no `standard_ExplainOneQuery`, so this repeats the steps of
/// `ExplainOneQuery`.
///
/// # Safety
/// The arguments are those of `ExplainOneQuery_hook`. Errors jump over the caller's frame.
#[cfg(any(feature = "pg15", feature = "pg16"))]
pub unsafe fn explain(
    query: *mut pg_sys::Query,
    options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut pg_sys::ExplainState,
    text: *const std::ffi::c_char,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: the caller's promise, and this frame owns nothing either.
    unsafe {
        let usage_before = pg_sys::pgBufferUsage;
        let started = std::time::Instant::now();
        let plan = unguarded!(pg_plan_query(query, text, options, params));
        let elapsed = started.elapsed();

        #[cfg(feature = "pg15")]
        let time = pg_sys::instr_time {
            tv_sec: elapsed.as_secs() as _,
            tv_nsec: elapsed.subsec_nanos() as _,
        };
        #[cfg(feature = "pg16")]
        let time = pg_sys::instr_time { ticks: elapsed.as_nanos() as i64 };

        let mut usage = pg_sys::BufferUsage::default();
        let usage_after = &raw const pg_sys::pgBufferUsage;
        unguarded!(BufferUsageAccumDiff(&mut usage, usage_after, &usage_before));
        let buffers = if (*state).buffers { &raw const usage } else { std::ptr::null() };

        unguarded!(ExplainOnePlan(plan, into, state, text, params, environment, &time, buffers))
    }
}

/// Whether the current role may call a function.
pub fn may_execute(function: Oid) -> bool {
    has_right(pg_sys::ProcedureRelationId, function, pg_sys::ACL_EXECUTE)
}

/// Whether the current role has a right on a function or a schema. `catalog` says which of the two
/// the object is.
pub(super) fn has_right(catalog: Oid, object: Oid, right: u32) -> bool {
    let role = current_role();
    let right = right as pg_sys::AclMode;
    // SAFETY: these take no pointer, and raise an error for a missing object.
    unsafe {
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(catalog, object, role, right);
        #[cfg(feature = "pg15")]
        let result = if catalog == pg_sys::ProcedureRelationId {
            pg_sys::pg_proc_aclcheck(object, role, right)
        } else {
            pg_sys::pg_namespace_aclcheck(object, role, right)
        };
        result == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// `TupleDescAttr`. Positions count from 0.
///
/// # Safety
/// The descriptor is live, and has this position.
pub(super) unsafe fn attribute<'a>(row: TupleDesc, at: usize) -> &'a FormData_pg_attribute {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        let attribute = pg_sys::TupleDescAttr(row, at as i32);
        #[cfg(not(feature = "pg18"))]
        let attribute = (*row).attrs.as_ptr().add(at);
        &*attribute
    }
}

/// Begins an index scan under `SnapshotAny`, with room for so many keys.
///
/// # Safety
/// As for `index_beginscan`.
pub(super) unsafe fn begin_index_scan([table, index]: [Relation; 2], keys: i32) -> IndexScanDesc {
    let snapshot = &raw mut pg_sys::SnapshotAnyData;
    // SAFETY: the caller's promise. The instrumentation of version 18 may be null.
    unsafe {
        #[cfg(feature = "pg18")]
        let scan = pg_sys::index_beginscan(table, index, snapshot, std::ptr::null_mut(), keys, 0);
        #[cfg(not(feature = "pg18"))]
        let scan = pg_sys::index_beginscan(table, index, snapshot, keys, 0);
        scan
    }
}

/// Runs an executor for so many rows, or for all if that is 0.
///
/// # Safety
/// The executor has been started.
pub(super) unsafe fn run_executor(raw: *mut pg_sys::QueryDesc, rows: u64, uses_hooks: bool) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    let run = if uses_hooks { pg_sys::ExecutorRun } else { pg_sys::standard_ExecutorRun };
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        run(raw, forward, rows);
        // The last argument is `execute_once`.
        #[cfg(not(feature = "pg18"))]
        run(raw, forward, rows, true);
    }
}

impl Query {
    /// Its WHERE clause, or a MERGE's ON clause, which version 17 moved to a field of its own.
    pub fn condition(self) -> Option<Expr> {
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        if self.command() == pg_sys::CmdType::CMD_MERGE {
            // SAFETY: the field is null or an expression.
            return unsafe { Wrap::wrap((*self.as_ptr()).mergeJoinCondition) };
        }
        self.join_tree().quals()
    }
}

/// Removes what only a MERGE has.
///
/// # Safety
/// The query may be changed.
pub(super) unsafe fn forget_merge_actions(query: Query) {
    // SAFETY: the caller's promise.
    let fields = unsafe { &mut *query.as_ptr() };
    fields.mergeActionList = std::ptr::null_mut();
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    {
        fields.mergeJoinCondition = std::ptr::null_mut();
        fields.mergeTargetRelation = 0;
    }
}

impl RangeEntry {
    /// The view that the rewriter has replaced by this subquery.
    pub fn replaced_view(self) -> Option<Oid> {
        let subquery = self.subquery()?;
        if self.kind() != pg_sys::RTEKind::RTE_SUBQUERY {
            return None;
        }
        // Version 15 keeps the view only as the subquery's first entry. That cannot be mistaken for
        // a view that the subquery reads, since such a one is a subquery by now.
        let entry = if cfg!(feature = "pg15") { subquery.range_table().next()? } else { self };
        let is_view = entry.relkind() as u8 == pg_sys::RELKIND_VIEW;
        if is_view && entry.table() != pg_sys::InvalidOid { Some(entry.table()) } else { None }
    }

    /// One of the expressions of GROUP BY, counted from 0. From version 18, a query reads them as
    /// columns of a range table entry of their own.
    #[cfg(feature = "pg18")]
    pub fn grouped_expression(self, position: usize) -> Option<Expr> {
        // SAFETY: the field is a list of expressions, and empty in any other kind of entry.
        let mut expressions = unsafe { List::<Expr>::wrap((*self.as_ptr()).groupexprs) };
        expressions.nth(position)
    }

    #[cfg(not(feature = "pg18"))]
    pub fn grouped_expression(self, _position: usize) -> Option<Expr> {
        None
    }
}

impl MergeAction {
    /// Which rows the action is for, as a `MergeMatchKind` of version 17.
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    pub fn match_kind(self) -> u32 {
        // SAFETY: the node is live.
        unsafe { (*self.as_ptr()).matchKind }
    }

    #[cfg(any(feature = "pg15", feature = "pg16"))]
    pub fn match_kind(self) -> u32 {
        const MERGE_WHEN_MATCHED: u32 = 0;
        const MERGE_WHEN_NOT_MATCHED_BY_TARGET: u32 = 2;
        // SAFETY: the node is live.
        let is_matched = unsafe { (*self.as_ptr()).matched };
        if is_matched { MERGE_WHEN_MATCHED } else { MERGE_WHEN_NOT_MATCHED_BY_TARGET }
    }
}

impl Var {
    /// Whether a column in RETURNING is written `old.name` or `new.name`, as version 18 allows.
    #[cfg(feature = "pg18")]
    pub fn is_old_or_new(self) -> bool {
        // SAFETY: the node is live.
        let returning_type = unsafe { (*self.as_ptr()).varreturningtype };
        returning_type != pg_sys::VarReturningType::VAR_RETURNING_DEFAULT
    }

    #[cfg(not(feature = "pg18"))]
    pub fn is_old_or_new(self) -> bool {
        false
    }
}

/// Which of the SQL/JSON operations of versions 16 and 17 a node is. It is 0 for any other node.
#[cfg(not(feature = "pg15"))]
pub fn json_operation(expr: Expr) -> u32 {
    use pg_sys::NodeTag;
    let node = expr.as_ptr();
    // SAFETY: each cast follows the tag.
    unsafe {
        match expr.tag() {
            NodeTag::T_JsonConstructorExpr => (*node.cast::<pg_sys::JsonConstructorExpr>()).type_,
            NodeTag::T_JsonIsPredicate => (*node.cast::<pg_sys::JsonIsPredicate>()).item_type,
            #[cfg(not(feature = "pg16"))]
            NodeTag::T_JsonExpr => (*node.cast::<pg_sys::JsonExpr>()).op,
            _ => 0,
        }
    }
}

#[cfg(feature = "pg15")]
pub fn json_operation(_expr: Expr) -> u32 {
    0
}

/// `dsa_create_in_place` outside any dynamic segment. Since version 17 that is a macro.
///
/// # Safety
/// The place is aligned, has `size` unused bytes, and outlives the area.
pub unsafe fn dsa_create_in_place(
    place: *mut std::ffi::c_void,
    size: usize,
    tranche: i32,
) -> *mut pg_sys::dsa_area {
    let segment = std::ptr::null_mut();
    // SAFETY: the caller's promise.
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    let area = unsafe { pg_sys::dsa_create_in_place(place, size, tranche, segment) };
    // SAFETY: the caller's promise. Both sizes are for further segments, and must be powers of two.
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let area =
        unsafe { pg_sys::dsa_create_in_place_ext(place, size, tranche, segment, 1 << 20, 1 << 30) };
    area
}

/// Whether a table has columns that are computed as they are read, as version 18 allows.
///
/// # Safety
/// The descriptor is live.
pub(super) unsafe fn has_virtual_columns(_row: TupleDesc) -> bool {
    #[cfg(feature = "pg18")]
    // SAFETY: the caller's promise.
    return unsafe { (*_row).constr.as_ref() }.is_some_and(|rules| rules.has_generated_virtual);
    #[cfg(not(feature = "pg18"))]
    false
}

/// Whether a column is NOT NULL in all rows. From version 18 that constraint may be `NOT VALID`.
///
/// # Safety
/// The descriptor is that of an open table, and has this position.
pub(super) unsafe fn has_valid_not_null(row: TupleDesc, at: usize) -> bool {
    #[cfg(feature = "pg18")]
    // SAFETY: the caller's promise.
    return unsafe { (*(*row).compact_attrs.as_ptr().add(at)).attnullability } as u8
        == pg_sys::ATTNULLABLE_VALID;
    #[cfg(not(feature = "pg18"))]
    // SAFETY: the caller's promise.
    unsafe {
        attribute(row, at).attnotnull
    }
}

/// From version 16 a column lists the outer joins that may have made it NULL. This empties the list.
///
/// # Safety
/// The column may be changed.
pub(super) unsafe fn forget_outer_joins(_column: Var) {
    #[cfg(not(feature = "pg15"))]
    // SAFETY: the caller's promise.
    unsafe {
        (*_column.0).varnullingrels = std::ptr::null_mut();
    }
}

/// From version 16 an entry's permissions are in a list of its query. This takes them along for an
/// entry that was copied from one query to another.
///
/// # Safety
/// The entry and the query that gets it may be changed.
pub(super) unsafe fn copy_permissions(_from: Query, _to: Query, _entry: RangeEntry) {
    #[cfg(not(feature = "pg15"))]
    // SAFETY: the caller's promise.
    unsafe {
        if (*_entry.0).perminfoindex != 0 {
            let original = pg_sys::getRTEPermissionInfo((*_from.0).rteperminfos, _entry.0);
            let copy = pg_sys::copyObjectImpl(original.cast());
            (*_to.0).rteperminfos = pg_sys::lappend((*_to.0).rteperminfos, copy);
            (*_entry.0).perminfoindex = (*(*_to.0).rteperminfos).length as u32;
        }
    }
}

/// What the executor checks for one entry of a plan. Version 15 has it in the entry itself.
#[derive(Clone, Copy)]
pub(super) struct PermissionCheck(
    #[cfg(feature = "pg15")] *mut pg_sys::RangeTblEntry,
    #[cfg(not(feature = "pg15"))] *mut pg_sys::RTEPermissionInfo,
);

impl PermissionCheck {
    /// `None` if nothing is checked for this entry of the plan.
    pub(super) fn of(_plan: Statement, entry: RangeEntry) -> Option<Self> {
        // SAFETY: the plan and its entry are live.
        unsafe {
            #[cfg(feature = "pg15")]
            if entry.kind() == pg_sys::RTEKind::RTE_RELATION && (*entry.0).requiredPerms != 0 {
                return Some(Self(entry.0));
            }
            #[cfg(not(feature = "pg15"))]
            if (*entry.0).perminfoindex != 0 {
                return Some(Self(pg_sys::getRTEPermissionInfo((*_plan.0).permInfos, entry.0)));
            }
        }
        None
    }

    pub(super) fn equals(self, other: Self) -> bool {
        // SAFETY: both are live, and so are their sets.
        unsafe {
            let one = &*self.0;
            let other = &*other.0;
            one.relid == other.relid
                && one.requiredPerms == other.requiredPerms
                && one.checkAsUser == other.checkAsUser
                && pg_sys::bms_equal(one.selectedCols, other.selectedCols)
                && pg_sys::bms_equal(one.insertedCols, other.insertedCols)
                && pg_sys::bms_equal(one.updatedCols, other.updatedCols)
        }
    }

    pub(super) fn only_reads(self) -> bool {
        // SAFETY: it is live.
        unsafe { (*self.0).requiredPerms == pg_sys::ACL_SELECT as pg_sys::AclMode }
    }

    /// Leaves an entry unchecked, as that of a partition is.
    ///
    /// # Safety
    /// Another entry of the plan has the same check, and [`Self::list_anew`] follows.
    pub(super) unsafe fn remove_from(entry: RangeEntry) {
        // SAFETY: the caller's promise.
        let entry = unsafe { &mut *entry.0 };
        #[cfg(feature = "pg15")]
        let field = &mut entry.requiredPerms;
        #[cfg(not(feature = "pg15"))]
        let field = &mut entry.perminfoindex;
        *field = 0;
    }

    /// From version 16, replaces a plan's list of checks.
    ///
    /// # Safety
    /// These are all of the plan's entries that are checked, and for each the check that it stands for.
    pub(super) unsafe fn list_anew(
        _plan: Statement,
        _entries: &[RangeEntry],
        _checks: impl Iterator<Item = Self>,
    ) {
        #[cfg(not(feature = "pg15"))]
        // SAFETY: the caller's promise.
        unsafe {
            let mut list = std::ptr::null_mut();
            for (entry, check) in _entries.iter().zip(_checks) {
                list = pg_sys::lappend(list, pg_sys::copyObjectImpl(check.0.cast()));
                (*entry.0).perminfoindex = (*list).length as u32;
            }
            (*_plan.0).permInfos = list;
        }
    }
}
