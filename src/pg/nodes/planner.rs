//! The planner's own nodes, as in `pathnodes.h`. Paths are in `path.rs`, and `wrapper.rs` explains
//! the notation.

use crate::pg::nodes::parse::{Expr, Query, RangeEntry, Var, View};
use crate::pg::nodes::plan::Plan;
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields, nodes};
use pgrx::pg_sys::{self, InvalidOid, JoinType, Oid, RTEKind, RelOptKind};
use qjoin_core::JoinKind;

nodes! {
    /// A subquery's output that must be computed before an outer join makes it NULL.
    Placeholder = PlaceHolderInfo(T_PlaceHolderInfo) { var: PlaceholderVar = ph_var }
    PlaceholderVar = PlaceHolderVar(T_PlaceHolderVar) { expr: Expr = phexpr }
    /// The planner's state for one query level.
    Root = PlannerInfo(T_PlannerInfo) {
        query: Query = parse,
        level: u32 = query_level,
        parent: Option<Root> = parent_root,
        global: Global = glob,
        base_relids: Relids = all_baserels,
        special_joins: List<SpecialJoin> = join_info_list,
        classes: List<Class> = eq_classes,
        placeholders: List<Placeholder> = placeholder_list,
        foreign_keys: List<ForeignKey> = fkey_list,
        child_links: List<ChildLink> = append_rel_list,
        cte_plan_ids: List<i32>,
        query_pathkeys: List<PathKey>,
        tuple_fraction: f64,
        /// One item for each transition state. Several aggregates may share one.
        aggregates: List<()> = aggtransinfos,
        has_serial_aggregates: bool = hasNonPartialAggs,
        has_having: bool = hasHavingQual,
        /// One more than the highest range table index.
        range_table_size: usize = simple_rel_array_size,
    }
    /// The planner's state for the whole statement.
    Global = PlannerGlobal(T_PlannerGlobal) {
        subroots: List<Option<Root>>,
        subplans: List<Option<Plan>>,
    }
    Target = PathTarget(T_PathTarget) { width: i32, exprs: List<Expr> }
    Partitioning = PartitionSchemeData {}
    ParamInfo = ParamPathInfo(T_ParamPathInfo) {
        required_outer: Relids = ppi_req_outer,
        clauses: List<Clause> = ppi_clauses,
    }
    PathKey(T_PathKey) { class: Class = pk_eclass }
    /// An outer, semi or anti join.
    SpecialJoin = SpecialJoinInfo(T_SpecialJoinInfo) {
        /// The relations that its left side must have.
        left: Relids = min_lefthand,
        min_righthand: Relids,
        syn_righthand: Relids,
        is_strict: bool = lhs_strict,
        join_type: JoinType::Type = jointype,
    }
    Class = EquivalenceClass(T_EquivalenceClass) {
        members: List<ClassMember> = ec_members,
        sources: List<Clause> = ec_sources,
        relids: Relids = ec_relids,
        has_constant: bool = ec_has_const,
        is_volatile: bool = ec_has_volatile,
        merged_into: Option<Class> = ec_merged,
    }
    ClassMember = EquivalenceMember(T_EquivalenceMember) {
        expr: Expr = em_expr,
        relids: Relids = em_relids,
        is_child: bool = em_is_child,
    }
    Clause = RestrictInfo(T_RestrictInfo) {
        expr: Expr = clause,
        mentioned: Relids = clause_relids,
        required: Relids = required_relids,
        left: Relids = left_relids,
        right: Relids = right_relids,
        is_pushed_down: bool,
        is_pseudoconstant: bool = pseudoconstant,
        can_join: bool,
        /// The cached selectivity in an inner join. It is negative until it is estimated.
        norm_selec: f64,
        /// The same in an outer, semi or anti join.
        outer_selec: f64,
        merge_families: List<()> = mergeopfamilies,
        hash_operator: Oid = hashjoinoperator,
        derived_from: Option<Class> = parent_ec,
        left_class: Option<Class> = left_ec,
        right_class: Option<Class> = right_ec,
    }
    ForeignKey = ForeignKeyOptInfo(T_ForeignKeyOptInfo) {
        referencing: usize = con_relid,
        referenced: usize = ref_relid,
        /// How many of its columns the query joins through an equivalence class.
        class_columns: i32 = nmatched_ec,
    }
    /// Links a partition, an inheritance child or a branch of UNION ALL to its direct parent.
    ChildLink = AppendRelInfo(T_AppendRelInfo) {
        parent: usize = parent_relid,
        child: usize = child_relid,
    }
    Index = IndexOptInfo(T_IndexOptInfo) {
        height: i32 = tree_height,
        is_unique: bool = unique,
        is_immediate: bool = immediate,
        predicate: List<()> = indpred,
    }
}

impl Root {
    /// Wraps a relation.
    ///
    /// # Safety
    /// The node is a live relation of this query level.
    pub unsafe fn rel(self, raw: *mut pg_sys::RelOptInfo) -> Rel {
        Rel(raw, self)
    }

    /// Wraps a list of relations.
    ///
    /// # Safety
    /// The list is null, or holds live relations of this query level.
    pub unsafe fn rels(self, list: *mut pg_sys::List) -> impl Iterator<Item = Rel> {
        // SAFETY: the caller's promise.
        let nodes = unsafe { List::<Expr>::wrap(list) };
        nodes.map(move |node| Rel(node.as_ptr().cast(), self))
    }

    /// The relation for a range table index. Some have none, such as a join or a flattened subquery.
    pub fn relation(self, relid: usize) -> Option<Rel> {
        if relid >= self.range_table_size() {
            return None;
        }
        // SAFETY: the array has `range_table_size` slots.
        let raw = unsafe { *(*self.as_ptr()).simple_rel_array.add(relid) };
        if raw.is_null() { None } else { Some(Rel(raw, self)) }
    }

    /// `planner_rt_fetch`. It panics for an index that has no entry.
    pub fn entry(self, relid: usize) -> RangeEntry {
        // SAFETY: the array has `range_table_size` slots. Each is a live entry, or null, which `wrap`
        // refuses.
        unsafe {
            let raw = if relid < self.range_table_size() {
                *(*self.as_ptr()).simple_rte_array.add(relid)
            } else {
                std::ptr::null_mut()
            };
            RangeEntry::wrap(raw)
        }
    }

    /// The base relations and their children.
    pub fn relations(self) -> impl Iterator<Item = Rel> {
        (1..self.range_table_size()).filter_map(move |relid| self.relation(relid))
    }

    /// The base relations in a set, which from PostgreSQL 16 may hold outer joins too.
    pub fn relations_in(self, relids: Relids) -> impl Iterator<Item = Rel> {
        relids.iter().filter_map(move |relid| self.relation(relid))
    }

    /// The rows that this query level's LIMIT lets through, if that is a constant.
    pub fn limit(self) -> Option<f64> {
        let View::Const(constant) = self.query().limit()?.view() else {
            return None;
        };
        // The parser has cast the count to bigint. NULL means that there is no limit.
        let datum = constant.value()?;
        let count = datum.value() as i64;
        Some(count as f64)
    }

    /// The bytes that a column takes up in joins, if the query needs it for nothing else.
    pub fn join_only_width(self, var: Var) -> Option<f64> {
        let rel = self.relation(var.relid())?;
        // SAFETY: the relation is live, and both arrays have a slot for each attribute from `min_attr`
        // to `max_attr`.
        unsafe {
            let rel = &*rel.as_ptr();
            if var.number() < rel.min_attr || var.number() > rel.max_attr {
                return None;
            }
            let slot = (var.number() - rel.min_attr) as usize;
            // In this set, 0 stands for the query level's target list.
            let needed_by = Relids(*rel.attr_needed.add(slot));
            if needed_by.contains(0) {
                return None;
            }
            Some(f64::from(*rel.attr_widths.add(slot)))
        }
    }
}

/// A `RelOptInfo`, which is a base relation, a child of one or a join, together with its query level.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rel(pub(in crate::pg) *mut pg_sys::RelOptInfo, Root);

fields!(Rel {
    kind: RelOptKind::Type = reloptkind,
    relids: Relids,
    relid: usize,
    pages: u32,
    /// The rows of a table before its filters.
    tuples: f64,
    rows: f64,
    target: Target = reltarget,
    lateral: Relids = lateral_relids,
    is_parallel_safe: bool = consider_parallel,
    indexes: List<Index> = indexlist,
    baserestrictinfo: List<Clause>,
    joininfo: List<Clause>,
    subquery: Option<Root> = subroot,
    /// For a partition or a branch, the relation that the query names. Otherwise it is empty.
    top_parent: Relids = top_parent_relids,
    /// The role whose privileges count, or `InvalidOid` for the current role.
    view_owner: Oid = userid,
    foreign_server: Oid = serverid,
    partitioning: Option<Partitioning> = part_scheme,
    may_join_partitionwise: bool = consider_partitionwise_join,
});

impl Rel {
    pub fn as_ptr(self) -> *mut pg_sys::RelOptInfo {
        self.0
    }

    pub fn root(self) -> Root {
        self.1
    }

    /// Its range table entry. It panics for a join, which has none.
    pub fn entry(self) -> RangeEntry {
        self.root().entry(self.relid())
    }

    pub fn is_base(self) -> bool {
        self.kind() == RelOptKind::RELOPT_BASEREL
    }

    /// Whether it is a table of the query itself, and no partition, subquery or function.
    pub fn is_table(self) -> bool {
        self.is_base() && self.entry().kind() == RTEKind::RTE_RELATION
    }

    /// Whether it holds all the relations of its query level.
    pub fn is_whole(self) -> bool {
        self.root().base_relids().is_subset_of(self.relids())
    }

    /// Whether some condition or equivalence class mentions both relations, much as in
    /// `have_relevant_joinclause`.
    pub fn may_be_joined_to(self, other: Rel) -> bool {
        let root = self.root().as_ptr();
        // SAFETY: the relations are live.
        let shares_class =
            unsafe { pg_sys::have_relevant_eclass_joinclause(root, self.as_ptr(), other.as_ptr()) };
        shares_class || self.joininfo().any(|clause| clause.required().overlaps(other.relids()))
    }
}

impl Var {
    /// Whether it is a column of this base relation or child.
    pub fn is_of(self, rel: Rel) -> bool {
        self.relid() == rel.relid()
    }
}

impl SpecialJoin {
    /// The planner has turned each right join into a left join by now.
    pub fn kind(self) -> JoinKind {
        match self.join_type() {
            JoinType::JOIN_FULL => JoinKind::Full,
            JoinType::JOIN_SEMI => JoinKind::Semi,
            JoinType::JOIN_ANTI => JoinKind::Anti,
            _ => JoinKind::Left,
        }
    }

    /// Whether it only asks if a left row has a match, and returns nothing of the right side.
    pub fn tests_for_a_match(self) -> bool {
        matches!(self.kind(), JoinKind::Semi | JoinKind::Anti)
    }

    /// The relations of its right side that must be joined first and then treated as one.
    ///
    /// A semi join may be done as an inner join to its deduplicated right side, and PostgreSQL
    /// deduplicates only the whole of that side as it was written.
    pub fn right(self) -> Relids {
        if self.kind() == JoinKind::Semi { self.syn_righthand() } else { self.min_righthand() }
    }
}

impl Class {
    /// The class that this one has been merged into, or itself if it has not been merged.
    pub fn current(self) -> Self {
        let mut class = self;
        while let Some(merged) = class.merged_into() {
            class = merged;
        }
        class
    }
}

impl Clause {
    /// The left and the right operand, if the clause is a call of a binary operator.
    pub fn operands(self) -> Option<[Expr; 2]> {
        let View::OpExpr(call) = self.expr().view() else {
            return None;
        };
        let mut args = call.args();
        let left = args.next()?;
        let right = args.next()?;
        Some([left, right])
    }

    /// The operand, if the clause is `operand IS NULL`.
    pub fn tested_for_null(self) -> Option<Expr> {
        match self.expr().view() {
            View::NullTest(test) if test.kind() == pg_sys::NullTestType::IS_NULL => {
                Some(test.arg())
            }
            _ => None,
        }
    }

    /// The operand that is a column of `rel`, and then the other one. If both are, the left comes first.
    pub fn operands_from(self, rel: Rel) -> Option<[Expr; 2]> {
        let [left, right] = self.operands()?;
        let is_column_of_rel = |operand: Expr| operand.as_var().is_some_and(|var| var.is_of(rel));
        if is_column_of_rel(left) {
            Some([left, right])
        } else if is_column_of_rel(right) {
            Some([right, left])
        } else {
            None
        }
    }

    /// Whether a hash join of these two sides could use it, by the tests of `hash_inner_and_outer`.
    pub fn can_hash(self, [outer, inner]: [Relids; 2]) -> bool {
        if !self.can_join() || self.hash_operator() == InvalidOid {
            return false;
        }
        (self.left().is_subset_of(outer) && self.right().is_subset_of(inner))
            || (self.left().is_subset_of(inner) && self.right().is_subset_of(outer))
    }

    /// Whether it is an equality between two sets of relations that a hash or merge join could use.
    pub fn is_join_equality(self) -> bool {
        let is_hashable = self.hash_operator() != InvalidOid;
        self.can_join() && (is_hashable || !self.merge_families().is_empty())
    }
}
