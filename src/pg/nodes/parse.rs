//! The nodes of a query, as the parser and the rewriter make them.

use crate::pg::catalog::lookups::get_rel_name;
use crate::pg::nodes::wrapper::{List, Wrap, copy_node, nodes, only, readers};
use pgrx::pg_sys::{self, Datum, NodeTag, Oid, RTEKind};
use std::ffi::{c_char, c_void};

nodes! {
    /// Any node. `view` tells which.
    Expr = Node { tag: NodeTag = type_ }
    Alias(T_Alias) { name: Vec<u8> = aliasname, columns: List<Word> = colnames }
    Sample = TableSampleClause(T_TableSampleClause) { method: Oid = tsmhandler }
    TableFunc(T_TableFunc) { document: Option<Expr> = docexpr }
    FunctionCall = RangeTblFunction(T_RangeTblFunction) { call: Expr = funcexpr }
    RowMark = RowMarkClause(T_RowMarkClause) {
        relid: usize = rti, strength: u32, waiting: u32 = waitPolicy,
    }
    MergeAction(T_MergeAction) {
        command: u32 = commandType, condition: Option<Expr> = qual,
        targets: List<TargetEntry> = targetList,
    }
    Cte = CommonTableExpr(T_CommonTableExpr) {
        name: Vec<u8> = ctename, columns: List<Word> = aliascolnames, query: Query = ctequery,
        materialized: u32 = ctematerialized,
    }
    Window = WindowClause(T_WindowClause) {
        partitioning: List<SortKey> = partitionClause, order: List<SortKey> = orderClause,
        frame: i32 = frameOptions, start: Option<Expr> = startOffset, end: Option<Expr> = endOffset,
    }
}

nodes! {
    View of Expr;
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
        has_children: bool = inh,
        sample: Option<Sample> = tablesample,
        policies: List<()> = securityQuals,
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
        kind: u32 = op, all: bool, larg: Expr, rarg: Expr,
    }
    OnConflict = OnConflictExpr(T_OnConflictExpr) {
        action: u32, constraint: Oid, index: Option<Expr> = arbiterElems,
        predicate: Option<Expr> = arbiterWhere, targets: List<TargetEntry> = onConflictSet,
        condition: Option<Expr> = onConflictWhere,
    }
    /// A simple set has references to targets, and any other has sets.
    GroupingSet(T_GroupingSet) {
        kind: u32, references: List<i32> = content, sets: List<Expr> = content,
    }
    TargetEntry(T_TargetEntry) {
        expr: Expr, number: i16 = resno, name: Vec<u8> = resname, is_junk: bool = resjunk,
        reference: u32 = ressortgroupref,
    }
    SortKey = SortGroupClause(T_SortGroupClause) {
        reference: u32 = tleSortGroupRef, sortop: Oid, nulls_first: bool,
    }
    Word = String(T_String) { text: Vec<u8> = sval }

    Var(T_Var) {
        varno: i32, number: i16 = varattno, levels_up: u32 = varlevelsup,
        written_relid: usize = varnosyn, location: i32,
    }
    Const(T_Const) { is_null: bool = constisnull, modifier: i32 = consttypmod }
    Param(T_Param) { kind: u32 = paramkind, number: i32 = paramid }
    OpExpr(T_OpExpr) { opno: Oid, inputcollid: Oid, args: List<Expr> }
    DistinctExpr(T_DistinctExpr) { opno: Oid }
    NullIfExpr(T_NullIfExpr) { opno: Oid }
    ArrayOpExpr = ScalarArrayOpExpr(T_ScalarArrayOpExpr) {
        opno: Oid, is_any: bool = useOr, args: List<Expr>,
    }
    RowCompareExpr(T_RowCompareExpr) { opnos: List<Oid> }
    FuncExpr(T_FuncExpr) { funcid: Oid, form: u32 = funcformat, args: List<Expr> }
    NamedArgExpr(T_NamedArgExpr) { name: Vec<u8> }
    WindowFunc(T_WindowFunc) { winfnoid: Oid, winref: u32, args: List<()> }
    Aggref(T_Aggref) {
        aggfnoid: Oid, levels_up: u32 = agglevelsup, direct_args: List<()> = aggdirectargs,
        args: List<()>, order: List<()> = aggorder, distinct: List<()> = aggdistinct,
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
        lower: List<Option<Expr>> = reflowerindexpr, upper: List<Option<Expr>> = refupperindexpr,
        assigned: Option<Expr> = refassgnexpr,
    }
    RelabelType(T_RelabelType) { arg: Expr, form: u32 = relabelformat }
    CoerceViaIo = CoerceViaIO(T_CoerceViaIO) { arg: Expr, form: u32 = coerceformat }
    ArrayCoerceExpr(T_ArrayCoerceExpr) { arg: Expr, form: u32 = coerceformat }
    CoerceToDomain(T_CoerceToDomain) { arg: Expr, form: u32 = coercionformat }

    // These are found only before parse analysis, or in utility statements.
    RawStmt(T_RawStmt) { stmt: Expr }
    SelectStmt(T_SelectStmt) {
        targets: List<ResTarget> = targetList, larg: Option<Expr>, limit: Option<Expr> = limitCount,
        grouping: List<Option<Expr>> = groupClause, order: List<Option<Expr>> = sortClause,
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
        skips_data: bool = skipData, relation: Expr,
    }
}

/// The nodes that one of PostgreSQL's tree walkers visits, without going further down.
fn visited(walk: impl FnOnce(Option<Walker>, *mut c_void) -> bool) -> Vec<Expr> {
    unsafe extern "C-unwind" fn note(node: *mut pg_sys::Node, all: *mut c_void) -> bool {
        // SAFETY: the context is the vector below, and the walker passes a null or live node.
        unsafe { (*all.cast::<Vec<Expr>>()).extend(Option::<Expr>::wrap(node)) };
        false
    }
    let mut all: Vec<Expr> = Vec::new();
    walk(Some(note), (&raw mut all).cast());
    all
}

type Walker = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> bool;

readers!(Expr {
    type_id: Oid = exprType,
    type_modifier: i32 = exprTypmod,
    collation: Oid = exprCollation,
    /// Its offset in the statement's text, or -1.
    location: i32 = exprLocation,
    has_columns: bool = contain_var_clause,
    is_volatile: bool = contain_volatile_functions,
    returns_set: bool = expression_returns_set,
    copy: Expr = copyObjectImpl,
});

// PostgreSQL's functions on nodes raise an error for a tag that they do not expect.
impl Expr {
    /// An expression's direct children. A query has none.
    pub fn children(self) -> Vec<Expr> {
        // SAFETY: the node is live.
        visited(|note, all| unsafe { pg_sys::expression_tree_walker(self.0, note, all) })
    }

    /// The same, and for a query its expressions and its subqueries in FROM and WITH.
    pub fn parts(self) -> Vec<Expr> {
        let View::Query(query) = self.view() else { return self.children() };
        let flags = pg_sys::QTW_IGNORE_JOINALIASES as i32;
        // SAFETY: the query is live.
        visited(|note, all| unsafe { pg_sys::query_tree_walker(query.0, note, all, flags) })
    }

    /// The direct children of a node that has not been analysed.
    pub fn raw_children(self) -> Vec<Expr> {
        // SAFETY: the node is live.
        visited(|note, all| unsafe { pg_sys::raw_expression_tree_walker(self.0, note, all) })
    }

    /// This node and all that `below` leads to, each before those below it.
    pub fn tree(self, below: fn(Self) -> Vec<Self>) -> impl Iterator<Item = Self> {
        let mut unseen = vec![self];
        std::iter::from_fn(move || unseen.pop().inspect(|&node| unseen.extend(below(node))))
    }

    /// The column, if the expression is nothing more than one.
    pub fn as_var(self) -> Option<Var> {
        // The planner has merged nested relabellings.
        let operand = if let View::RelabelType(cast) = self.view() { cast.arg() } else { self };
        if let View::Var(var) = operand.view() { Some(var) } else { None }
    }
}

impl Query {
    pub fn entry(self, relid: usize) -> RangeEntry {
        self.range_table().nth(relid.wrapping_sub(1)).expect("a range table index is out of range")
    }

    /// The target that a sort key or a grouping set refers to.
    pub fn target(self, reference: u32) -> Option<TargetEntry> {
        self.targets().find(|target| target.reference() == reference)
    }

    pub fn sorted_by(self, reference: u32) -> Option<Expr> {
        self.target(reference).map(TargetEntry::expr)
    }

    /// False if it is sure to have no join search. A subquery or a function may bring a join along.
    pub fn may_join(self) -> bool {
        let may_hold_join = |entry: RangeEntry| {
            matches!(entry.kind(), RTEKind::RTE_SUBQUERY | RTEKind::RTE_FUNCTION)
        };
        let mut entries = self.range_table();
        entries.len() > 1
            || entries.any(may_hold_join)
            || self.has_sublinks()
            || !self.ctes().is_empty()
    }
}

/// Stays the same when an entry is copied into the finished plan's range table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EntryId(usize);

impl RangeEntry {
    /// `setrefs.c` copies an entry flat, so the copy shares `eref`.
    pub fn id(self) -> EntryId {
        EntryId(self.eref().0 as usize)
    }

    /// The call of a function in FROM, if the entry is just that.
    pub fn only_call(self) -> Option<FuncExpr> {
        let View::FuncExpr(call) = only(self.functions())?.call().view() else { return None };
        Some(call)
    }

    /// Whether a function in FROM can return more than one row.
    pub fn returns_set(self) -> bool {
        self.functions().any(|own| own.call().returns_set())
    }

    /// The query that the planner will put in the place of a function in FROM.
    pub fn inlined(self) -> Option<Query> {
        (self.kind() == RTEKind::RTE_FUNCTION).then_some(())?;
        let mut global = pg_sys::PlannerGlobal::default();
        let mut root = pg_sys::PlannerInfo { glob: &mut global, ..Default::default() };
        // SAFETY: inlining gets a copy of the live entry, and notes its dependencies in the stand-in.
        unsafe { Wrap::wrap(pg_sys::inline_set_returning_function(&mut root, copy_node(self.0))) }
    }

    /// The name that EXPLAIN starts from, before it makes names unique.
    pub fn name(self) -> Vec<u8> {
        let is_bare_table = self.alias().is_none() && self.kind() == RTEKind::RTE_RELATION;
        let current = is_bare_table.then(|| get_rel_name(self.table()));
        current.filter(|name| !name.is_empty()).unwrap_or_else(|| self.eref().name())
    }
}

impl Var {
    pub fn relid(self) -> usize {
        self.varno() as usize
    }
}

impl Const {
    /// `None` for NULL.
    pub(in crate::pg) fn value(self) -> Option<Datum> {
        // SAFETY: the node is live.
        (!self.is_null()).then(|| unsafe { (*self.0).constvalue })
    }
}
