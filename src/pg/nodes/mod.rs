//! The planner's nodes, read-only.

mod alternative;
pub mod carrier;
pub mod plan;
pub(super) mod repeatable;
mod walk;
pub mod wrapper;

use crate::pg::nodes::wrapper::{List, Relids, Wrap, node};
use pgrx::pg_sys::{self, JoinType, NodeTag, RTEKind, RelOptKind};
use qjoin_core::graph::JoinKind;
use std::ffi::CStr;

node! {
    /// The planner's state for one query level.
    Root(PlannerInfo, T_PlannerInfo) {
        query: Query = parse,
        level: u32 = query_level,
        base_relids: Relids = all_baserels,
        special_joins: List<SpecialJoin> = join_info_list,
        classes: List<Class> = eq_classes,
        foreign_keys: List<ForeignKey> = fkey_list,
        query_pathkeys: List<PathKey> = query_pathkeys,
        tuple_fraction: f64 = tuple_fraction,
        aggregates: List<()> = aggtransinfos,
        has_serial_aggregates: bool = hasNonPartialAggs,
        has_having: bool = hasHavingQual,
        range_table_size: i32 = simple_rel_array_size,
    }
}

node! {
    Query(Query, T_Query) {
        range_table: List<RangeEntry> = rtable,
        ctes: List<Expr> = cteList,
        has_sublinks: bool = hasSubLinks,
        join_tree: JoinTree = jointree,
        has_aggregates: bool = hasAggs,
        has_windows: bool = hasWindowFuncs,
        limit: Option<Expr> = limitCount,
        has_set_functions: bool = hasTargetSRFs,
        grouping: List<Expr> = groupClause,
        grouping_sets: List<Expr> = groupingSets,
        distinct: List<Expr> = distinctClause,
    }
}

node! {
    /// A base relation or a join.
    Rel(RelOptInfo, T_RelOptInfo) {
        kind: RelOptKind::Type = reloptkind,
        relids: Relids = relids,
        raw_relid: u32 = relid,
        pages: u32 = pages,
        tuples: f64 = tuples,
        rows: f64 = rows,
        target: Target = reltarget,
        pathlist: List<Path> = pathlist,
        partial_pathlist: List<Path> = partial_pathlist,
        cheapest_total_path: Option<Path> = cheapest_total_path,
        lateral: Relids = lateral_relids,
        is_parallel_safe: bool = consider_parallel,
        indexes: List<Index> = indexlist,
        baserestrictinfo: List<Clause> = baserestrictinfo,
        joininfo: List<Clause> = joininfo,
        subquery: Option<Root> = subroot,
        top_parent: Relids = top_parent_relids,
        foreign_server: pg_sys::Oid = serverid,
        partitioning: Option<Partitioning> = part_scheme,
        may_join_partitionwise: bool = consider_partitionwise_join,
    }
}

node! { Target(PathTarget, T_PathTarget) { width: i32 = width, exprs: List<Expr> = exprs, } }
node! { Partitioning(PartitionSchemeData) {} }

node! {
    Path(Path) {
        rel: Rel = parent,
        plan_type: NodeTag = pathtype,
        param_info: Option<ParamInfo> = param_info,
        rows: f64 = rows,
        workers: i32 = parallel_workers,
        pathkeys: List<PathKey> = pathkeys,
    }
}

node! {
    ParamInfo(ParamPathInfo, T_ParamPathInfo) {
        required_outer: Relids = ppi_req_outer,
        clauses: List<Clause> = ppi_clauses,
    }
}

node! { PathKey(PathKey, T_PathKey) { class: Class = pk_eclass, } }

node! {
    /// An outer, semi or anti join.
    SpecialJoin(SpecialJoinInfo, T_SpecialJoinInfo) {
        left: Relids = min_lefthand,
        min_righthand: Relids = min_righthand,
        syn_righthand: Relids = syn_righthand,
        is_strict: bool = lhs_strict,
        join_type: JoinType::Type = jointype,
    }
}

node! {
    /// An equivalence class.
    Class(EquivalenceClass, T_EquivalenceClass) {
        members: List<ClassMember> = ec_members,
        sources: List<Clause> = ec_sources,
        relids: Relids = ec_relids,
        has_constant: bool = ec_has_const,
        is_volatile: bool = ec_has_volatile,
        merged_into: Option<Class> = ec_merged,
    }
}

node! {
    ClassMember(EquivalenceMember, T_EquivalenceMember) {
        expr: Expr = em_expr,
        relids: Relids = em_relids,
        is_child: bool = em_is_child,
    }
}

node! {
    Clause(RestrictInfo, T_RestrictInfo) {
        expr: Expr = clause,
        mentioned: Relids = clause_relids,
        required: Relids = required_relids,
        left: Relids = left_relids,
        right: Relids = right_relids,
        is_pushed_down: bool = is_pushed_down,
        is_pseudoconstant: bool = pseudoconstant,
        can_join: bool = can_join,
        merge_families: List<()> = mergeopfamilies,
        hash_operator: pg_sys::Oid = hashjoinoperator,
        derived_from: Option<Class> = parent_ec,
        left_class: Option<Class> = left_ec,
        right_class: Option<Class> = right_ec,
    }
}

node! {
    ForeignKey(ForeignKeyOptInfo, T_ForeignKeyOptInfo) {
        referencing: u32 = con_relid,
        referenced: u32 = ref_relid,
        class_columns: i32 = nmatched_ec,
    }
}

node! { ChildLink(AppendRelInfo, T_AppendRelInfo) { parent: u32 = parent_relid, child: u32 = child_relid, } }

node! {
    Index(IndexOptInfo, T_IndexOptInfo) {
        height: i32 = tree_height,
        is_unique: bool = unique,
        is_immediate: bool = immediate,
        predicate: List<()> = indpred,
    }
}

node! { Expr(Node) { tag: NodeTag = type_, } }
node! { JoinTree(Node) {} }

node! {
    RangeEntry(RangeTblEntry, T_RangeTblEntry) {
        kind: RTEKind::Type = rtekind,
        table: pg_sys::Oid = relid,
        has_children: bool = inh,
    }
}

/// Stays the same when an entry is copied into the finished plan's range table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EntryId(usize);

/// A column of a base relation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Var {
    pub relid: usize,
    pub number: i16,
}

pub enum JoinTreeNode {
    Relation(usize),
    From(List<JoinTree>),
    Join { is_full: bool, sides: [JoinTree; 2] },
}

impl Root {
    fn slot<T>(self, array: *mut *mut T, relid: usize) -> *mut T {
        let is_inside = relid < self.range_table_size() as usize;
        // SAFETY: both of the planner's arrays have `range_table_size` slots.
        if is_inside { unsafe { *array.add(relid) } } else { std::ptr::null_mut() }
    }

    pub fn relation(self, relid: usize) -> Option<Rel> {
        // SAFETY: a slot is null or a live relation.
        unsafe { Wrap::wrap(self.slot((*self.0).simple_rel_array, relid)) }
    }

    pub fn entry(self, relid: usize) -> RangeEntry {
        // SAFETY: a slot is null, which `wrap` refuses, or a live entry.
        unsafe { Wrap::wrap(self.slot((*self.0).simple_rte_array, relid)) }
    }

    /// The base relations and their children, with their range table indexes.
    pub fn relations(self) -> impl Iterator<Item = (usize, Rel)> {
        (1..self.range_table_size() as usize)
            .filter_map(move |relid| Some((relid, self.relation(relid)?)))
    }

    /// The base relations in a set, which from PostgreSQL 16 may hold outer joins too.
    pub fn relations_in(self, relids: Relids) -> impl Iterator<Item = Rel> {
        relids.iter().filter_map(move |relid| self.relation(relid))
    }

    /// The rows that this query level's LIMIT lets through, if that is a constant.
    pub fn limit(self) -> Option<f64> {
        let limit = self.query().limit().filter(|limit| limit.tag() == NodeTag::T_Const)?;
        // SAFETY: the cast follows the tag, and a limit is a bigint.
        let limit = unsafe { &*limit.0.cast::<pg_sys::Const>() };
        (!limit.constisnull).then(|| limit.constvalue.value() as i64 as f64)
    }

    /// Whether some condition or class mentions both relations.
    pub fn may_be_joined(self, a: Rel, b: Rel) -> bool {
        // SAFETY: the relations are live, and of this query level.
        let in_class = unsafe { pg_sys::have_relevant_eclass_joinclause(self.0, a.0, b.0) };
        in_class || a.joininfo().any(|clause| clause.required().overlaps(b.relids()))
    }

    /// The bytes that a column takes up in joins, if the query needs it for nothing else.
    pub fn join_only_width(self, var: Var) -> Option<f64> {
        let raw = self.relation(var.relid)?.0;
        // SAFETY: both arrays have a slot for each attribute from `min_attr` to `max_attr`.
        unsafe {
            let is_known = ((*raw).min_attr..=(*raw).max_attr).contains(&var.number);
            let slot = is_known.then(|| (var.number - (*raw).min_attr) as usize)?;
            let is_output = Relids(*(*raw).attr_needed.add(slot)).contains(0);
            (!is_output).then(|| f64::from(*(*raw).attr_widths.add(slot)))
        }
    }
}

impl Query {
    /// False if it is sure to have no join search. A subquery or a function may bring a join along.
    pub fn may_join(self) -> bool {
        let is_plain = |entry: RangeEntry| {
            !matches!(entry.kind(), RTEKind::RTE_SUBQUERY | RTEKind::RTE_FUNCTION)
        };
        let mut entries = self.range_table();
        let has_one_table = entries.next().is_none_or(is_plain) && entries.next().is_none();
        !has_one_table || self.has_sublinks() || !self.ctes().is_empty()
    }
}

impl Rel {
    /// The range table index of a relation that is no join.
    pub fn relid(self) -> usize {
        self.raw_relid() as usize
    }

    pub fn is_base(self) -> bool {
        self.kind() == RelOptKind::RELOPT_BASEREL
    }

    /// Whether the planner has proven that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: the relation is live.
        unsafe { pg_sys::is_dummy_rel(self.0) }
    }
}

impl Path {
    pub fn required_outer(self) -> Relids {
        self.param_info().map_or(Relids::EMPTY, ParamInfo::required_outer)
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
        let expr = Some(self.expr()).filter(|expr| expr.tag() == NodeTag::T_OpExpr)?;
        // SAFETY: the tag says that it is an OpExpr, whose arguments are expressions.
        let mut args: List<Expr> = unsafe { Wrap::wrap((*expr.0.cast::<pg_sys::OpExpr>()).args) };
        Some([args.next()?, args.next()?])
    }

    /// The operand of `IS NULL`.
    pub fn tested_for_null(self) -> Option<Expr> {
        let expr = Some(self.expr()).filter(|expr| expr.tag() == NodeTag::T_NullTest)?;
        // SAFETY: the cast follows the tag.
        unsafe {
            let test = &*expr.0.cast::<pg_sys::NullTest>();
            (test.nulltesttype == pg_sys::NullTestType::IS_NULL).then(|| Expr::wrap(test.arg))
        }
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

impl Expr {
    /// The column, if the expression is nothing more than one.
    pub fn as_var(self) -> Option<Var> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match self.tag() {
                NodeTag::T_RelabelType => {
                    // The planner has merged nested ones.
                    let operand = Self::wrap((*self.0.cast::<pg_sys::RelabelType>()).arg);
                    (operand.tag() == NodeTag::T_Var).then(|| operand.as_var())?
                }
                NodeTag::T_Var => {
                    let var = self.0.cast::<pg_sys::Var>();
                    Some(Var { relid: (*var).varno as usize, number: (*var).varattno })
                }
                _ => None,
            }
        }
    }
}

impl JoinTree {
    pub fn node(self) -> JoinTreeNode {
        // SAFETY: a join tree holds only these three nodes, and each cast follows the tag.
        unsafe {
            match (*self.0).type_ {
                NodeTag::T_FromExpr => {
                    JoinTreeNode::From(Wrap::wrap((*self.0.cast::<pg_sys::FromExpr>()).fromlist))
                }
                NodeTag::T_JoinExpr => {
                    let join = &*self.0.cast::<pg_sys::JoinExpr>();
                    let sides = [Self::wrap(join.larg), Self::wrap(join.rarg)];
                    JoinTreeNode::Join { is_full: join.jointype == JoinType::JOIN_FULL, sides }
                }
                _ => {
                    JoinTreeNode::Relation((*self.0.cast::<pg_sys::RangeTblRef>()).rtindex as usize)
                }
            }
        }
    }
}

impl RangeEntry {
    pub fn id(self) -> EntryId {
        // SAFETY: the entry is live. `setrefs.c` copies it flat, so the copy shares `eref`.
        EntryId(unsafe { (*self.0).eref } as usize)
    }

    pub fn is_foreign_table(self) -> bool {
        // SAFETY: the entry is live.
        unsafe { (*self.0).relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE }
    }

    /// The call of a function in FROM, if the entry is just that.
    pub fn only_call(self) -> Option<Expr> {
        // SAFETY: the field is a list of `RangeTblFunction`.
        unsafe {
            let mut calls = List::<Expr>::wrap((*self.0).functions);
            let only = calls.next().filter(|_| calls.next().is_none())?;
            Some(Expr::wrap((*only.0.cast::<pg_sys::RangeTblFunction>()).funcexpr))
        }
    }

    /// Whether a function in FROM can return more than one row.
    pub fn returns_set(self) -> bool {
        // SAFETY: the field is a list of `RangeTblFunction`.
        unsafe {
            let mut calls = List::<Expr>::wrap((*self.0).functions);
            calls.any(|call| {
                pg_sys::expression_returns_set(
                    (*call.0.cast::<pg_sys::RangeTblFunction>()).funcexpr,
                )
            })
        }
    }

    /// The name that EXPLAIN starts from, before it makes names unique.
    pub fn name(self) -> Vec<u8> {
        // SAFETY: the entry is live, and always has an `eref` with a name.
        unsafe {
            let entry = &*self.0;
            let is_bare_table = entry.alias.is_null() && entry.rtekind == RTEKind::RTE_RELATION;
            let current = is_bare_table
                .then(|| pg_sys::get_rel_name(entry.relid))
                .filter(|name| !name.is_null());
            CStr::from_ptr(current.unwrap_or((*entry.eref).aliasname)).to_bytes().to_vec()
        }
    }
}
