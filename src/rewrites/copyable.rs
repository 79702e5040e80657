//! Which parts of a statement a rewrite may copy or move.
//!
//! A copy meets rows that the original never saw, so it must not be able to fail. And it must give the
//! same answer as the original, so it must not depend on the order of rows or on chance. Only what is
//! listed here passes.
//!
//! A table's row security policies go along with it. [`super::policies`] checks those.

use crate::pg::catalog::lookups::{get_func_name, get_opcode, get_opname, is_built_in};
use crate::pg::nodes::parse::{Aggref, Expr, Query, RangeEntry, View};
use crate::pg::rewrite::build;
use crate::pg::rewrite::catalog::{
    Column, default_operators, is_collatable, is_deterministic, is_immutable, is_join_equality,
    is_leakproof, operand_types,
};
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CmdType, InvalidOid, NodeTag, Oid, ParamKind, RTEKind, SubLinkType};

/// Copies of copies would otherwise grow exponentially with the depth of subqueries.
const MOST_NODES: usize = 5000;

/// Nodes that cannot fail unless their children do.
const TOTAL_NODES: &[NodeTag] = &[
    T_ArrayCoerceExpr,
    T_BoolExpr,
    T_BooleanTest,
    T_CaseExpr,
    T_CaseTestExpr,
    T_CoalesceExpr,
    T_Const,
    T_FromExpr,
    T_JoinExpr,
    T_List,
    T_NullTest,
    T_RangeTblRef,
    T_RelabelType,
    T_SQLValueFunction,
    T_TargetEntry,
];
/// Built-in functions that have a result for all arguments, but are not marked LEAKPROOF.
const TOTAL_FUNCTIONS: &[u32] = &[
    pg_sys::F_BTRIM_TEXT,
    pg_sys::F_BTRIM_TEXT_TEXT,
    pg_sys::F_CHAR_LENGTH_BPCHAR,
    pg_sys::F_CHAR_LENGTH_TEXT,
    pg_sys::F_JSONB_CONTAINS,
    pg_sys::F_JSONB_EXISTS,
    pg_sys::F_JSONB_OBJECT_FIELD,
    pg_sys::F_JSONB_OBJECT_FIELD_TEXT,
    pg_sys::F_LENGTH_BPCHAR,
    pg_sys::F_LENGTH_BYTEA,
    pg_sys::F_LENGTH_TEXT,
    pg_sys::F_LOWER_ANYRANGE,
    pg_sys::F_LOWER_TEXT,
    pg_sys::F_NOW,
    pg_sys::F_TEXTCAT,
    pg_sys::F_TS_MATCH_VQ,
    pg_sys::F_UPPER_ANYRANGE,
    pg_sys::F_UPPER_TEXT,
];
/// These can overflow, so they pass only where they compute a time from constants and the clock.
const CLOCK_FUNCTIONS: &[&str] = &[
    "date_mii",
    "date_pli",
    "date_mi_interval",
    "timestamptz_mi_interval",
    "timestamptz_pl_interval",
];
/// These fail if the pattern ends in its escape character.
const LIKE_FUNCTIONS: &[&str] = &["textlike", "texticlike", "bpcharlike", "bpchariclike"];
const NOT_LIKE_FUNCTIONS: &[&str] = &["textnlike", "texticnlike", "bpcharnlike", "bpcharicnlike"];

const COMPARISONS: &[&str] = &["=", "<>", "<", "<=", ">", ">="];
/// Comparisons of these types cannot fail, but not all are marked LEAKPROOF.
const COMPARABLE_TYPES: &[Oid] = &[
    pg_sys::ANYENUMOID,
    pg_sys::DATEOID,
    pg_sys::NUMERICOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
];

/// Whether a function is built in, and has one of these names.
pub fn is_one_of(function: Oid, names: &[&str]) -> bool {
    if !is_built_in(function) {
        return false;
    }
    let name = get_func_name(function);
    names.iter().any(|listed| listed.as_bytes() == name)
}

/// Whether an operator is an equality that cannot fail, and that joins can sort and hash by.
pub fn is_plain_equality(operator: Oid) -> bool {
    operator != InvalidOid
        && is_built_in(operator)
        && is_join_equality(operator)
        && is_total_operator(operator)
}

/// Whether an expression may be copied. Its caller answers for the entries whose columns it reads.
pub fn expression(expr: Expr) -> bool {
    expr.nested_nodes().len() <= MOST_NODES && is_safe(expr)
}

/// Whether an expression may be computed for any row of a level. A column of a subquery may stand for
/// an expression of its own, so the entries that it reads are checked too.
pub fn columns(level: Query, expr: Expr) -> bool {
    expression(expr) && reads_safe_entries(level, expr)
}

/// Whether the columns that an expression or a correlated subquery reads of a level cannot fail.
pub fn reads_safe_entries(level: Query, expr: Expr) -> bool {
    let has_safe_columns = |relid: usize| {
        let read = level.entry(relid);
        // The planner merges neither a function's rows nor a CTE that is still one into the level.
        let is_computed_apart = read.kind() == RTEKind::RTE_CTE
            || read.only_call().is_some_and(|call| is_built_in(call.funcid()));
        is_computed_apart || entry(read)
    };
    expr.entries_read().into_iter().all(has_safe_columns)
}

/// Whether a subquery may be copied.
pub fn query(query: Query) -> bool {
    query.node().nested_nodes().len() <= MOST_NODES && !query.is_limited() && is_safe_query(query)
}

/// Whether an entry of FROM may be copied into another query level.
pub fn entry(entry: RangeEntry) -> bool {
    match entry.kind() {
        RTEKind::RTE_RELATION => entry.is_stored_table(),
        RTEKind::RTE_SUBQUERY => !entry.is_lateral() && entry.subquery().is_some_and(query),
        _ => false,
    }
}

/// A condition that may be copied, and is true wherever this one is. `None` if none is known.
///
/// `name LIKE $1` gives `name LIKE $1 || '%'`, whose pattern cannot end in the escape character.
pub fn implied_condition(condition: Expr) -> Option<Expr> {
    if expression(condition) {
        return Some(condition);
    }
    let View::OpExpr(call) = condition.view() else { return None };
    let [text, pattern] = call.args().collect::<Vec<_>>()[..] else { return None };
    if !is_one_of(get_opcode(call.opno()), LIKE_FUNCTIONS) {
        return None;
    }
    let pattern = build::with_wildcard_at_end(pattern.copy());
    let weaker = build::comparison(call.opno(), text.copy(), pattern, call.inputcollid());
    expression(weaker).then_some(weaker)
}

fn is_safe(expr: Expr) -> bool {
    check_stack_depth();
    let is_listed = match expr.view() {
        View::Var(column) => {
            let is_stored = column.number() > 0 || column.number() == Column::CTID.number;
            return is_stored && is_deterministic(expr.collation());
        }
        View::Param(value) => {
            return matches!(value.kind(), ParamKind::PARAM_EXTERN | ParamKind::PARAM_SUBLINK);
        }
        View::SubLink(link) => {
            let subquery = link.subquery();
            let has_safe_form = match link.kind() {
                SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK => !subquery.is_limited(),
                SubLinkType::EXISTS_SUBLINK => has_harmless_limit(subquery),
                _ => false,
            };
            return has_safe_form && link.test().is_none_or(is_safe) && is_safe_query(subquery);
        }
        View::FuncExpr(call) => is_total_function(call.funcid()) || is_fixed(expr),
        View::OpExpr(call) => {
            is_total_operator(call.opno())
                || is_safe_like(call.opno(), call.args().nth(1))
                || is_fixed(expr)
        }
        View::DistinctExpr(call) => is_total_operator(call.opno()),
        View::NullIfExpr(call) => is_total_operator(call.opno()),
        View::ArrayOpExpr(call) => is_total_operator(call.opno()),
        View::Aggref(call) => is_safe_aggregate(call),
        // An array of arrays fails if they differ in length.
        View::ArrayExpr(array) => {
            array.elements().all(|element| element.type_id() != expr.type_id())
        }
        View::CollateExpr(cast) => is_deterministic(cast.collation()),
        View::SortKey(key) => is_plain_equality(key.equality()),
        _ => TOTAL_NODES.contains(&expr.tag()),
    };
    is_listed && has_usable_collation(expr) && expr.children().into_iter().all(is_safe)
}

/// A call on strings fails if their collations conflict, and LIKE also under one that ignores case.
fn has_usable_collation(expr: Expr) -> bool {
    let collation = expr.input_collation();
    if collation != InvalidOid {
        return is_deterministic(collation);
    }
    let is_call = matches!(
        expr.tag(),
        T_Aggref | T_DistinctExpr | T_FuncExpr | T_NullIfExpr | T_OpExpr | T_ScalarArrayOpExpr
    );
    !is_call || !operands(expr).into_iter().any(|operand| is_collatable(operand.type_id()))
}

/// The values that a call is given, out of the lists and target entries that may hold them.
fn operands(call: Expr) -> Vec<Expr> {
    let mut found = Vec::new();
    for child in call.children() {
        match child.tag() {
            T_List | T_TargetEntry => found.extend(operands(child)),
            T_SortGroupClause => {}
            _ => found.push(child),
        }
    }
    found
}

fn is_total_function(function: Oid) -> bool {
    (is_built_in(function) && is_leakproof(function))
        || TOTAL_FUNCTIONS.contains(&function.to_u32())
}

fn is_total_operator(operator: Oid) -> bool {
    if is_total_function(get_opcode(operator)) {
        return true;
    }
    let name = get_opname(operator);
    is_built_in(operator)
        && COMPARISONS.iter().any(|comparison| comparison.as_bytes() == name)
        && operand_types(operator).iter().all(|operand| COMPARABLE_TYPES.contains(operand))
}

/// Whether a call depends on no row and no parameter. The planner computes such a value, and if that
/// fails, the statement keeps the plan that it has as written.
fn is_fixed(expr: Expr) -> bool {
    let function = match expr.view() {
        View::FuncExpr(call) => call.funcid(),
        View::OpExpr(call) => get_opcode(call.opno()),
        _ => return false,
    };
    let operands = operands(expr);
    if is_built_in(function) && is_immutable(function) && operands.iter().all(|&it| is_folded(it)) {
        return true;
    }
    let is_clock = |operand: Expr| match operand.view() {
        View::FuncExpr(call) => is_one_of(call.funcid(), &["now"]),
        _ => matches!(operand.tag(), T_Const | T_SQLValueFunction),
    };
    is_one_of(function, CLOCK_FUNCTIONS) && operands.into_iter().all(is_clock)
}

/// Whether the planner turns an expression into a constant.
fn is_folded(expr: Expr) -> bool {
    expr.tree(Expr::children).all(|node| match node.view() {
        View::FuncExpr(call) => is_immutable(call.funcid()),
        View::OpExpr(call) => is_immutable(get_opcode(call.opno())),
        _ => matches!(node.tag(), T_Const | T_List | T_RelabelType),
    })
}

fn is_safe_like(operator: Oid, pattern: Option<Expr>) -> bool {
    let function = get_opcode(operator);
    (is_one_of(function, LIKE_FUNCTIONS) || is_one_of(function, NOT_LIKE_FUNCTIONS))
        && pattern.is_some_and(ends_without_escape)
}

/// Whether a pattern is sure to end in a character other than a backslash.
fn ends_without_escape(pattern: Expr) -> bool {
    let last_part = match pattern.without_relabelling().view() {
        View::Const(constant) => {
            let text = constant.text().unwrap_or_default();
            return text.last().is_some_and(|&last| last != b'\\');
        }
        View::FuncExpr(call) if is_one_of(call.funcid(), &["lower", "upper"]) => call.args().last(),
        View::OpExpr(call) if is_one_of(get_opcode(call.opno()), &["textcat"]) => {
            call.args().last()
        }
        _ => None,
    };
    last_part.is_some_and(ends_without_escape)
}

/// A sum can overflow, and one of floats depends on the order of its rows. Arrays and rows may hold
/// values that cannot be compared.
fn is_safe_aggregate(call: Aggref) -> bool {
    let result = default_operators(call.node().type_id());
    call.levels_up() == 0
        && is_one_of(call.aggfnoid(), &["bool_and", "bool_or", "count", "max", "min"])
        && is_plain_equality(result.equal)
}

/// ORMs write `EXISTS (... LIMIT 1)`, where it does not matter which row comes first.
fn has_harmless_limit(subquery: Query) -> bool {
    let is_positive = |limit: Expr| {
        let mut nodes = limit.tree(Expr::children);
        is_folded(limit)
            && nodes.all(|node| match node.view() {
                View::Const(count) => count.is_positive_integer(),
                View::FuncExpr(cast) => is_one_of(cast.funcid(), &["int8"]),
                _ => node.tag() == T_List,
            })
    };
    subquery.offset().is_none() && subquery.limit().is_none_or(is_positive)
}

/// Checks all of a query but its LIMIT.
fn is_safe_query(query: Query) -> bool {
    check_stack_depth();
    let has_safe_form = query.command() == CmdType::CMD_SELECT
        && query.ctes().is_empty()
        && query.row_marks().is_empty()
        && query.grouping_sets().is_empty()
        && !query.has_distinct_on()
        && !query.has_windows()
        && !query.has_set_functions();
    let mut keys = query.grouping().chain(query.distinct()).chain(query.order());
    has_safe_form
        && keys.all(|key| is_plain_equality(key.equality()))
        && query.range_table().all(is_safe_entry)
        && is_safe(query.join_tree().node())
        && query.targets().all(|target| is_safe(target.expr()))
        && query.having().is_none_or(is_safe)
        && (query.set_operations().is_none() || is_safe_set_operation(query))
}

fn is_safe_entry(entry: RangeEntry) -> bool {
    if entry.grouped_expression(0).is_some() {
        return (0..).map_while(|place| entry.grouped_expression(place)).all(is_safe);
    }
    match entry.kind() {
        // Version 15 keeps a view in the range table only to check the permissions on it.
        RTEKind::RTE_RELATION => {
            entry.relkind() as u8 == pg_sys::RELKIND_VIEW || entry.is_stored_table()
        }
        RTEKind::RTE_SUBQUERY => {
            entry.subquery().is_some_and(|inner| !inner.is_limited() && is_safe_query(inner))
        }
        RTEKind::RTE_JOIN => entry
            .joined_columns()
            .flatten()
            .all(|column| matches!(column.view(), View::Var(_)) || is_safe(column)),
        RTEKind::RTE_VALUES => entry.rows().flatten().all(is_safe),
        _ => false,
    }
}

/// The branches must agree in their types, since the casts between them are not in the tree.
fn is_safe_set_operation(query: Query) -> bool {
    let types = |query: Query| -> Vec<Oid> {
        let shown = query.targets().filter(|target| !target.is_junk());
        shown.map(|target| target.expr().type_id()).collect()
    };
    let result_types = types(query);
    let is_comparable = |&type_id: &Oid| is_plain_equality(default_operators(type_id).equal);
    let mut branches = query.range_table().filter_map(RangeEntry::subquery);
    result_types.iter().all(is_comparable) && branches.all(|branch| types(branch) == result_types)
}
