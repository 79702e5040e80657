//! The nodes of a query, as the parser and the rewriter make them: those of `parsenodes.h` and
//! `primnodes.h`. `wrapper.rs` explains the notation.

use crate::pg::catalog::lookups::get_rel_name;
use crate::pg::nodes::wrapper::{List, Wrap, copy_node, nodes, only};
use pgrx::pg_sys::{self, Datum, NodeTag, Oid, RTEKind};
use std::ffi::{c_char, c_void};

// The nodes that qjoin reaches only through a field, and so never has to tell by their tags.
nodes! {
    /// Any node. `view` tells which.
    Expr = Node { tag: NodeTag = type_ }
    Alias(T_Alias) { name: Vec<u8> = aliasname, columns: List<Word> = colnames }
    Sample = TableSampleClause(T_TableSampleClause) { method: Oid = tsmhandler }
    TableFunc(T_TableFunc) { document: Option<Expr> = docexpr }
    FunctionCall = RangeTblFunction(T_RangeTblFunction) { call: Expr = funcexpr }
    RowMark = RowMarkClause(T_RowMarkClause) {
        relid: usize = rti,
        strength: u32,
        waiting: u32 = waitPolicy,
    }
    MergeAction(T_MergeAction) {
        command: u32 = commandType,
        condition: Option<Expr> = qual,
        targets: List<TargetEntry> = targetList,
    }
    Cte = CommonTableExpr(T_CommonTableExpr) {
        name: Vec<u8> = ctename,
        columns: List<Word> = aliascolnames,
        query: Query = ctequery,
        materialized: u32 = ctematerialized,
    }
    Window = WindowClause(T_WindowClause) {
        partitioning: List<SortKey> = partitionClause,
        order: List<SortKey> = orderClause,
        frame: i32 = frameOptions,
        start: Option<Expr> = startOffset,
        end: Option<Expr> = endOffset,
    }
}

// The nodes that `Expr::view` tells apart.
nodes! {
    View of Expr;

    // A query and its clauses.
    Query(T_Query) {
        command: u32 = commandType,
        range_table: List<RangeEntry> = rtable,
        result_relation: usize = resultRelation,
        ctes: List<Cte> = cteList,
        join_tree: FromExpr = jointree,
        set_operations: Option<Expr> = setOperations,
        targets: List<TargetEntry> = targetList,
        returning: List<TargetEntry> = returningList,
        grouping: List<SortKey> = groupClause,
        grouping_sets: List<GroupingSet> = groupingSets,
        having: Option<Expr> = havingQual,
        windows: List<Window> = windowClause,
        distinct: List<SortKey> = distinctClause,
        order: List<SortKey> = sortClause,
        limit: Option<Expr> = limitCount,
        offset: Option<Expr> = limitOffset,
        limit_option: u32 = limitOption,
        on_conflict: Option<Expr> = onConflict,
        merge_actions: List<MergeAction> = mergeActionList,
        row_marks: List<RowMark> = rowMarks,
        utility: Option<Expr> = utilityStmt,
        text_start: i32 = stmt_location,
        text_length: i32 = stmt_len,
        has_distinct_groups: bool = groupDistinct,
        has_distinct_on: bool = hasDistinctOn,
        has_sublinks: bool = hasSubLinks,
        has_aggregates: bool = hasAggs,
        has_windows: bool = hasWindowFuncs,
        has_set_functions: bool = hasTargetSRFs,
        has_modifying_cte: bool = hasModifyingCTE,
        has_for_update: bool = hasForUpdate,
    }
    RangeEntry = RangeTblEntry(T_RangeTblEntry) {
        kind: RTEKind::Type = rtekind,
        alias: Option<Alias>,
        eref: Alias,
        table: Oid = relid,
        relkind: c_char,
        /// Whether the entry stands for a table's partitions or children too, or for a UNION ALL.
        has_children: bool = inh,
        sample: Option<Sample> = tablesample,
        /// The conditions of row-level security and of security barrier views.
        policies: List<Expr> = securityQuals,
        subquery: Option<Query>,
        functions: List<FunctionCall>,
        has_ordinality: bool = funcordinality,
        table_function: Option<TableFunc> = tablefunc,
        rows: List<Option<Expr>> = values_lists,
        cte_name: Vec<u8> = ctename,
        cte_levels_up: usize = ctelevelsup,
        is_self_reference: bool = self_reference,
        tuplestore_name: Vec<u8> = enrname,
    }
    RangeTblRef(T_RangeTblRef) { relid: usize = rtindex }
    FromExpr(T_FromExpr) { items: List<Expr> = fromlist, quals: Option<Expr> }
    JoinExpr(T_JoinExpr) { kind: u32 = jointype, larg: Expr, rarg: Expr, quals: Option<Expr> }
    SetOperation = SetOperationStmt(T_SetOperationStmt) {
        kind: u32 = op,
        all: bool,
        larg: Expr,
        rarg: Expr,
    }
    OnConflict = OnConflictExpr(T_OnConflictExpr) {
        action: u32,
        constraint: Oid,
        index: Option<Expr> = arbiterElems,
        predicate: Option<Expr> = arbiterWhere,
        targets: List<TargetEntry> = onConflictSet,
        condition: Option<Expr> = onConflictWhere,
    }
    /// A simple set has references to targets, and any other has sets.
    GroupingSet(T_GroupingSet) {
        kind: u32,
        references: List<i32> = content,
        sets: List<Expr> = content,
    }
    TargetEntry(T_TargetEntry) {
        expr: Expr,
        number: i16 = resno,
        name: Vec<u8> = resname,
        is_junk: bool = resjunk,
        /// The number by which sort keys and grouping sets refer to it, or 0.
        reference: u32 = ressortgroupref,
    }
    SortKey = SortGroupClause(T_SortGroupClause) {
        reference: u32 = tleSortGroupRef,
        sortop: Oid,
        nulls_first: bool,
    }
    Word = String(T_String) { text: Vec<u8> = sval }

    // Expressions.
    Var(T_Var) {
        varno: i32,
        number: i16 = varattno,
        levels_up: u32 = varlevelsup,
        /// The range table index as the query wrote it, which may be a join's.
        written_relid: usize = varnosyn,
        location: i32,
    }
    Const(T_Const) { is_null: bool = constisnull, modifier: i32 = consttypmod }
    Param(T_Param) { kind: u32 = paramkind, number: i32 = paramid }
    OpExpr(T_OpExpr) { opno: Oid, inputcollid: Oid, args: List<Expr> }
    DistinctExpr(T_DistinctExpr) { opno: Oid }
    NullIfExpr(T_NullIfExpr) { opno: Oid }
    ArrayOpExpr = ScalarArrayOpExpr(T_ScalarArrayOpExpr) {
        opno: Oid,
        is_any: bool = useOr,
        args: List<Expr>,
    }
    RowCompareExpr(T_RowCompareExpr) { opnos: List<Oid> }
    FuncExpr(T_FuncExpr) { funcid: Oid, form: u32 = funcformat, args: List<Expr> }
    NamedArgExpr(T_NamedArgExpr) { name: Vec<u8> }
    WindowFunc(T_WindowFunc) { winfnoid: Oid, winref: u32, args: List<()> }
    Aggref(T_Aggref) {
        aggfnoid: Oid,
        levels_up: u32 = agglevelsup,
        direct_args: List<()> = aggdirectargs,
        args: List<()>,
        order: List<()> = aggorder,
        distinct: List<()> = aggdistinct,
    }
    BoolExpr(T_BoolExpr) { kind: u32 = boolop, args: List<Expr> }
    SubLink(T_SubLink) { kind: u32 = subLinkType }
    NullTest(T_NullTest) { kind: u32 = nulltesttype, arg: Expr }
    BooleanTest(T_BooleanTest) { kind: u32 = booltesttype, arg: Expr }
    MinMaxExpr(T_MinMaxExpr) { kind: u32 = op }
    SqlValue = SQLValueFunction(T_SQLValueFunction) { kind: u32 = op }
    XmlExpr(T_XmlExpr) { kind: u32 = op, name: Vec<u8> }
    CaseExpr(T_CaseExpr) { arg: Option<Expr> }
    ArrayExpr(T_ArrayExpr) { elements: List<Expr> }
    CollateExpr(T_CollateExpr) { collation: Oid = collOid }
    FieldSelect(T_FieldSelect) { arg: Expr, number: i16 = fieldnum }
    Subscripting = SubscriptingRef(T_SubscriptingRef) {
        lower: List<Option<Expr>> = reflowerindexpr,
        upper: List<Option<Expr>> = refupperindexpr,
        assigned: Option<Expr> = refassgnexpr,
    }
    RelabelType(T_RelabelType) { arg: Expr, form: u32 = relabelformat }
    CoerceViaIo = CoerceViaIO(T_CoerceViaIO) { arg: Expr, form: u32 = coerceformat }
    ArrayCoerceExpr(T_ArrayCoerceExpr) { arg: Expr, form: u32 = coerceformat }
    CoerceToDomain(T_CoerceToDomain) { arg: Expr, form: u32 = coercionformat }

    // These are found only before parse analysis, or in utility statements.
    RawStmt(T_RawStmt) { stmt: Expr }
    SelectStmt(T_SelectStmt) {
        targets: List<ResTarget> = targetList,
        larg: Option<Expr>,
        limit: Option<Expr> = limitCount,
        grouping: List<Option<Expr>> = groupClause,
        order: List<Option<Expr>> = sortClause,
        distinct: List<Option<Expr>> = distinctClause,
    }
    ResTarget(T_ResTarget) { val: Expr }
    SortBy(T_SortBy) { key: Expr = node }
    ParamRef(T_ParamRef) { number: i32 }
    ExplainStmt(T_ExplainStmt) { query: Expr, options: List<DefElem> }
    DefElem(T_DefElem) { name: Vec<u8> = defname }
    CreateTableAs = CreateTableAsStmt(T_CreateTableAsStmt) { query: Expr }
    DeclareCursor = DeclareCursorStmt(T_DeclareCursorStmt) { query: Expr, options: i32 }
    CopyStmt(T_CopyStmt) { query: Option<Expr> }
    PrepareStmt(T_PrepareStmt) { query: Expr, argtypes: List<Expr> }
    ExecuteStmt(T_ExecuteStmt) {}
    SetStmt = VariableSetStmt(T_VariableSetStmt) { is_local: bool }
    TransactionStmt(T_TransactionStmt) { kind: u32 }
    RefreshStmt = RefreshMatViewStmt(T_RefreshMatViewStmt) {
        skips_data: bool = skipData,
        relation: Expr,
    }
}

/// A callback for PostgreSQL's tree walkers that adds each node to the `Vec<Expr>` in `context`. It
/// does not recurse, so a walk with it finds a node's direct children.
unsafe extern "C-unwind" fn collect_node(node: *mut pg_sys::Node, context: *mut c_void) -> bool {
    // SAFETY: each caller below passes its own vector, and a walker passes a null or live node.
    unsafe {
        if let Some(node) = Option::<Expr>::wrap(node) {
            (*context.cast::<Vec<Expr>>()).push(node);
        }
    }
    false
}

// PostgreSQL's functions on nodes take any node, and raise an error for a tag that they do not expect.
impl Expr {
    pub fn type_id(self) -> Oid {
        // SAFETY: the node is live.
        unsafe { pg_sys::exprType(self.as_ptr()) }
    }

    pub fn type_modifier(self) -> i32 {
        // SAFETY: the node is live.
        unsafe { pg_sys::exprTypmod(self.as_ptr()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the node is live.
        unsafe { pg_sys::exprCollation(self.as_ptr()) }
    }

    /// Its offset in the statement's text, or -1.
    pub fn location(self) -> i32 {
        // SAFETY: the node is live.
        unsafe { pg_sys::exprLocation(self.as_ptr()) }
    }

    /// Whether it reads a column of its own query level.
    pub fn has_columns(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_var_clause(self.as_ptr()) }
    }

    /// Whether it calls a volatile function anywhere.
    pub fn is_volatile(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_volatile_functions(self.as_ptr()) }
    }

    pub fn returns_set(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::expression_returns_set(self.as_ptr()) }
    }

    /// A deep copy in the current memory context.
    pub fn copy(self) -> Expr {
        // SAFETY: the node is live, and so is its copy.
        unsafe { Expr::wrap(copy_node(self.as_ptr())) }
    }

    /// An expression's direct children. A query has none.
    pub fn children(self) -> Vec<Expr> {
        let mut children: Vec<Expr> = Vec::new();
        let context = (&raw mut children).cast();
        // SAFETY: the node is live, and the context is what `collect_node` expects.
        unsafe { pg_sys::expression_tree_walker(self.as_ptr(), Some(collect_node), context) };
        children
    }

    /// An expression's direct children, or a query's expressions and its subqueries in FROM and WITH.
    pub fn parts(self) -> Vec<Expr> {
        let View::Query(query) = self.view() else {
            return self.children();
        };
        let mut parts: Vec<Expr> = Vec::new();
        let context = (&raw mut parts).cast();
        let flags = pg_sys::QTW_IGNORE_JOINALIASES as i32;
        // SAFETY: the query is live, and the context is what `collect_node` expects.
        unsafe { pg_sys::query_tree_walker(query.as_ptr(), Some(collect_node), context, flags) };
        parts
    }

    /// The direct children of a node that has not been through parse analysis.
    pub fn raw_children(self) -> Vec<Expr> {
        let mut children: Vec<Expr> = Vec::new();
        let context = (&raw mut children).cast();
        // SAFETY: the node is live, and the context is what `collect_node` expects.
        unsafe { pg_sys::raw_expression_tree_walker(self.as_ptr(), Some(collect_node), context) };
        children
    }

    /// This node and all below it, each before those below it. `below` gives a node's children, and
    /// is usually one of the three methods above. The walk does not recurse, so a tree may have any
    /// depth.
    pub fn tree(self, below: fn(Self) -> Vec<Self>) -> impl Iterator<Item = Self> {
        let mut unseen = vec![self];
        std::iter::from_fn(move || {
            let node = unseen.pop()?;
            unseen.extend(below(node));
            Some(node)
        })
    }

    /// The column, if the expression is nothing more than one, perhaps under a binary-compatible cast.
    pub fn as_var(self) -> Option<Var> {
        // The planner has merged nested relabellings, so there is at most one.
        let operand = match self.view() {
            View::RelabelType(cast) => cast.arg(),
            _ => self,
        };
        match operand.view() {
            View::Var(var) => Some(var),
            _ => None,
        }
    }
}

impl Query {
    /// `rt_fetch`. Range table indexes count from 1.
    pub fn entry(self, relid: usize) -> RangeEntry {
        let position = relid.wrapping_sub(1);
        self.range_table().nth(position).expect("a range table index is out of range")
    }

    /// The target that a sort key or a grouping set refers to.
    pub fn target(self, reference: u32) -> Option<TargetEntry> {
        self.targets().find(|target| target.reference() == reference)
    }

    /// The expression that a sort key or a grouping set refers to.
    pub fn sorted_by(self, reference: u32) -> Option<Expr> {
        self.target(reference).map(TargetEntry::expr)
    }

    /// A quick test, which is false only if planning the query is sure to involve no join search.
    pub fn may_join(self) -> bool {
        if self.range_table().len() > 1 {
            return true;
        }
        // A subquery may bring a join along, and so may a function that is inlined.
        for entry in self.range_table() {
            if matches!(entry.kind(), RTEKind::RTE_SUBQUERY | RTEKind::RTE_FUNCTION) {
                return true;
            }
        }
        self.has_sublinks() || !self.ctes().is_empty()
    }
}

/// Identifies a range table entry, and stays the same when the entry is copied into the finished
/// plan's range table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EntryId(usize);

impl RangeEntry {
    /// `setrefs.c` makes a flat copy of an entry, so the copy has the same `eref` pointer.
    pub fn id(self) -> EntryId {
        EntryId(self.eref().as_ptr() as usize)
    }

    /// The call of a function in FROM, if the entry is just that.
    pub fn only_call(self) -> Option<FuncExpr> {
        let function = only(self.functions())?;
        match function.call().view() {
            View::FuncExpr(call) => Some(call),
            _ => None,
        }
    }

    /// Whether a function in FROM can return more than one row.
    pub fn returns_set(self) -> bool {
        self.functions().any(|function| function.call().returns_set())
    }

    /// The query that the planner will put in the place of a function in FROM, if it inlines that.
    pub fn inlined(self) -> Option<Query> {
        if self.kind() != RTEKind::RTE_FUNCTION {
            return None;
        }
        // Inlining notes the plan's dependencies in the planner's state, so it gets a stand-in.
        let mut global = pg_sys::PlannerGlobal::default();
        let mut root = pg_sys::PlannerInfo { glob: &mut global, ..Default::default() };
        // SAFETY: inlining gets a copy of the live entry, and returns null or a query.
        unsafe {
            let entry = copy_node(self.as_ptr());
            Wrap::wrap(pg_sys::inline_set_returning_function(&mut root, entry))
        }
    }

    /// The name that EXPLAIN starts from, before it makes names unique.
    pub fn name(self) -> Vec<u8> {
        // A table may have been renamed since a view over it was made, and EXPLAIN shows its new name.
        if self.alias().is_none() && self.kind() == RTEKind::RTE_RELATION {
            let current_name = get_rel_name(self.table());
            if !current_name.is_empty() {
                return current_name;
            }
        }
        self.eref().name()
    }
}

impl Var {
    /// The range table index of its relation.
    pub fn relid(self) -> usize {
        self.varno() as usize
    }
}

impl Const {
    /// `None` for NULL.
    pub(in crate::pg) fn value(self) -> Option<Datum> {
        if self.is_null() {
            return None;
        }
        // SAFETY: the node is live.
        Some(unsafe { (*self.as_ptr()).constvalue })
    }
}
