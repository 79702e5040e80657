//! The planner's own nodes.

use crate::pg::nodes::parse::{Expr, Query, RangeEntry, Var, View};
use crate::pg::nodes::plan::Plan;
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields, nodes};
use pgrx::pg_sys::{self, JoinType, Oid, RTEKind, RelOptKind};
use qjoin_core::JoinKind;

nodes! {
    /// The planner's state for one query level.
    Root = PlannerInfo(T_PlannerInfo) {
        query: Query = parse,
        level: u32 = query_level,
        parent: Option<Root> = parent_root,
        global: Global = glob,
        base_relids: Relids = all_baserels,
        special_joins: List<SpecialJoin> = join_info_list,
        classes: List<Class> = eq_classes,
        foreign_keys: List<ForeignKey> = fkey_list,
        child_links: List<ChildLink> = append_rel_list,
        cte_plan_ids: List<i32>,
        query_pathkeys: List<PathKey>,
        tuple_fraction: f64,
        aggregates: List<()> = aggtransinfos,
        has_serial_aggregates: bool = hasNonPartialAggs,
        has_having: bool = hasHavingQual,
        range_table_size: usize = simple_rel_array_size,
    }
    Global = PlannerGlobal(T_PlannerGlobal) {
        subroots: List<Option<Root>>, subplans: List<Option<Plan>>,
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
        norm_selec: f64,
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
        class_columns: i32 = nmatched_ec,
    }
    ChildLink = AppendRelInfo(T_AppendRelInfo) {
        parent: usize = parent_relid, child: usize = child_relid,
    }
    Index = IndexOptInfo(T_IndexOptInfo) {
        height: i32 = tree_height,
        is_unique: bool = unique,
        is_immediate: bool = immediate,
        predicate: List<()> = indpred,
    }
}

impl Root {
    fn slot<T>(self, array: *mut *mut T, relid: usize) -> *mut T {
        let is_inside = relid < self.range_table_size();
        // SAFETY: both of the planner's arrays have `range_table_size` slots.
        if is_inside { unsafe { *array.add(relid) } } else { std::ptr::null_mut() }
    }

    /// # Safety
    /// The node is a live relation of this query level.
    pub unsafe fn rel(self, raw: *mut pg_sys::RelOptInfo) -> Rel {
        Rel(raw, self)
    }

    /// # Safety
    /// The list is null, or holds such relations.
    pub unsafe fn rels(self, list: *mut pg_sys::List) -> impl Iterator<Item = Rel> {
        // SAFETY: the caller's promise.
        unsafe { List::<Expr>::wrap(list) }.map(move |node| Rel(node.0.cast(), self))
    }

    pub fn relation(self, relid: usize) -> Option<Rel> {
        // SAFETY: the planner's state is live.
        let raw = self.slot(unsafe { (*self.0).simple_rel_array }, relid);
        (!raw.is_null()).then_some(Rel(raw, self))
    }

    pub fn entry(self, relid: usize) -> RangeEntry {
        // SAFETY: a slot is null, which `wrap` refuses, or a live entry.
        unsafe { Wrap::wrap(self.slot((*self.0).simple_rte_array, relid)) }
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
        let View::Const(limit) = self.query().limit()?.view() else { return None };
        Some(limit.value()?.value() as i64 as f64)
    }

    /// The bytes that a column takes up in joins, if the query needs it for nothing else.
    pub fn join_only_width(self, var: Var) -> Option<f64> {
        let raw = self.relation(var.relid())?.0;
        // SAFETY: both arrays have a slot for each attribute from `min_attr` to `max_attr`.
        unsafe {
            let is_known = ((*raw).min_attr..=(*raw).max_attr).contains(&var.number());
            let slot = is_known.then(|| (var.number() - (*raw).min_attr) as usize)?;
            let is_output = Relids(*(*raw).attr_needed.add(slot)).contains(0);
            (!is_output).then(|| f64::from(*(*raw).attr_widths.add(slot)))
        }
    }
}

/// A base relation or a join, with its query level.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rel(pub(in crate::pg) *mut pg_sys::RelOptInfo, Root);

fields!(Rel {
    kind: RelOptKind::Type = reloptkind,
    relids: Relids,
    relid: usize,
    pages: u32,
    tuples: f64,
    rows: f64,
    target: Target = reltarget,
    lateral: Relids = lateral_relids,
    is_parallel_safe: bool = consider_parallel,
    indexes: List<Index> = indexlist,
    baserestrictinfo: List<Clause>,
    joininfo: List<Clause>,
    subquery: Option<Root> = subroot,
    top_parent: Relids = top_parent_relids,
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

    /// A join has none.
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

    /// Whether some condition or class mentions both relations.
    pub fn may_be_joined_to(self, other: Rel) -> bool {
        // SAFETY: the relations are live.
        let in_class =
            unsafe { pg_sys::have_relevant_eclass_joinclause(self.root().0, self.0, other.0) };
        in_class || self.joininfo().any(|clause| clause.required().overlaps(other.relids()))
    }
}

impl Var {
    pub fn is_of(self, rel: Rel) -> bool {
        self.relid() == rel.relid()
    }
}

impl SpecialJoin {
    pub fn kind(self) -> JoinKind {
        match self.join_type() {
            JoinType::JOIN_FULL => JoinKind::Full,
            JoinType::JOIN_SEMI => JoinKind::Semi,
            JoinType::JOIN_ANTI => JoinKind::Anti,
            _ => JoinKind::Left,
        }
    }

    pub fn tests_for_a_match(self) -> bool {
        matches!(self.kind(), JoinKind::Semi | JoinKind::Anti)
    }

    /// The relations to join first and treat as one. Deduplicating needs all of a semi join's.
    pub fn right(self) -> Relids {
        if self.kind() == JoinKind::Semi { self.syn_righthand() } else { self.min_righthand() }
    }
}

impl Class {
    /// The class that this one has become part of, or itself.
    pub fn current(self) -> Self {
        std::iter::successors(Some(self), |class| class.merged_into()).last().unwrap_or(self)
    }
}

impl Clause {
    /// The operands of a binary operator.
    pub fn operands(self) -> Option<[Expr; 2]> {
        let View::OpExpr(call) = self.expr().view() else { return None };
        let mut args = call.args();
        Some([args.next()?, args.next()?])
    }

    /// The operand of `IS NULL`.
    pub fn tested_for_null(self) -> Option<Expr> {
        let View::NullTest(test) = self.expr().view() else { return None };
        (test.kind() == pg_sys::NullTestType::IS_NULL).then(|| test.arg())
    }

    /// The operand that is a column of `rel`, and then the other one.
    pub fn operands_from(self, rel: Rel) -> Option<[Expr; 2]> {
        let [left, right] = self.operands()?;
        [[left, right], [right, left]]
            .into_iter()
            .find(|[own, _]| own.as_var().is_some_and(|var| var.is_of(rel)))
    }

    /// Whether a hash join of these two sides could use it.
    pub fn can_hash(self, [a, b]: [Relids; 2]) -> bool {
        let spans = |a, b| self.left().is_subset_of(a) && self.right().is_subset_of(b);
        self.can_join()
            && self.hash_operator() != pg_sys::InvalidOid
            && (spans(a, b) || spans(b, a))
    }

    pub fn is_join_equality(self) -> bool {
        let has_method =
            self.hash_operator() != pg_sys::InvalidOid || !self.merge_families().is_empty();
        self.can_join() && has_method
    }
}
