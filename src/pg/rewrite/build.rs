//! Makes the nodes that the parser would make for a piece of SQL.
//!
//! A new node holds the very nodes that it is given, unless its function says that it copies them. The
//! planner changes trees in place, so no node may be used twice.

use crate::pg::catalog::lookups::get_opcode;
use crate::pg::nodes::parse::{Expr, Query, RangeEntry, View};
use crate::pg::nodes::wrapper::{copy_node, make_list, make_node};
use crate::pg::rewrite::catalog::{Column, default_operators, operand_types};
use crate::pg::rewrite::read::{Entries, Nested};
use crate::pg::version::{copy_permissions, forget_outer_joins};
use pgrx::IntoDatum;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BoolExprType, InvalidOid, NullTestType, Oid, SubLinkType};
use std::ffi::CStr;
use std::ptr::null_mut;

/// The location of a node that has no place in the statement's text.
const NOWHERE: i32 = -1;

pub(super) fn list_of(items: &[Expr]) -> *mut pg_sys::List {
    make_list(items.iter().map(|item| item.0))
}

fn boolean(value: bool) -> Expr {
    // SAFETY: it takes no pointer.
    Expr(unsafe { pg_sys::makeBoolConst(value, false) })
}

/// `NULL::boolean`
pub fn unknown() -> Expr {
    // SAFETY: it takes no pointer.
    Expr(unsafe { pg_sys::makeBoolConst(false, true) })
}

fn bool_expr(kind: BoolExprType::Type, operands: &[Expr]) -> Expr {
    // SAFETY: the operands are live.
    Expr(unsafe { pg_sys::makeBoolExpr(kind, list_of(operands), NOWHERE) }.cast())
}

/// `a AND b AND ...`
pub fn and(conditions: &[Expr]) -> Expr {
    match conditions {
        [] => boolean(true),
        [only] => *only,
        _ => bool_expr(BoolExprType::AND_EXPR, conditions),
    }
}

/// `a OR b OR ...`
pub fn or(conditions: &[Expr]) -> Expr {
    match conditions {
        [] => boolean(false),
        [only] => *only,
        _ => bool_expr(BoolExprType::OR_EXPR, conditions),
    }
}

pub fn not(condition: Expr) -> Expr {
    bool_expr(BoolExprType::NOT_EXPR, &[condition])
}

fn null_test(kind: NullTestType::Type, value: Expr) -> Expr {
    // SAFETY: the node is new, and has this tag.
    unsafe {
        let test = make_node::<pg_sys::NullTest>(T_NullTest);
        (*test).arg = value.0.cast();
        (*test).nulltesttype = kind;
        (*test).location = NOWHERE;
        Expr(test.cast())
    }
}

/// Tests the value itself, and not the fields of a row.
pub fn is_null(value: Expr) -> Expr {
    null_test(NullTestType::IS_NULL, value)
}

pub fn is_not_null(value: Expr) -> Expr {
    null_test(NullTestType::IS_NOT_NULL, value)
}

/// `COALESCE(condition, fallback)`
pub fn coalesce(condition: Expr, fallback: bool) -> Expr {
    // SAFETY: the node is new, and has this tag.
    unsafe {
        let node = make_node::<pg_sys::CoalesceExpr>(T_CoalesceExpr);
        (*node).coalescetype = pg_sys::BOOLOID;
        (*node).args = list_of(&[condition, boolean(fallback)]);
        (*node).location = NOWHERE;
        Expr(node.cast())
    }
}

/// A call of an operator that returns a boolean. The operands must have types that it takes.
pub fn comparison(operator: Oid, left: Expr, right: Expr, collation: Oid) -> Expr {
    operator_call(operator, pg_sys::BOOLOID, [left, right], InvalidOid, collation)
}

fn operator_call(
    operator: Oid,
    result_type: Oid,
    [left, right]: [Expr; 2],
    result_collation: Oid,
    input_collation: Oid,
) -> Expr {
    // SAFETY: the operands are live, and the result is an `OpExpr`.
    unsafe {
        let call = pg_sys::make_opclause(
            operator,
            result_type,
            false,
            left.0.cast(),
            right.0.cast(),
            result_collation,
            input_collation,
        );
        (*call.cast::<pg_sys::OpExpr>()).opfuncid = get_opcode(operator);
        Expr(call.cast())
    }
}

/// Compares two values of one type by its default equality, which it must have.
pub fn default_equality(left: Expr, right: Expr) -> Expr {
    let operator = default_operators(left.type_id()).equal;
    let [declared_type, _] = operand_types(operator);
    let collation = left.collation();
    // The operator of `varchar` is that of `text`, and a domain has that of its base type.
    let relabelled = |value: Expr| {
        // SAFETY: the value is live.
        let cast =
            unsafe { pg_sys::canonicalize_ec_expression(value.0.cast(), declared_type, collation) };
        Expr(cast.cast())
    };
    comparison(operator, relabelled(left), relabelled(right), collation)
}

/// `pattern || '%'`, for a pattern of type `text`.
pub fn with_wildcard_at_end(pattern: Expr) -> Expr {
    /// `OID_TEXT_CONCAT_OP` is not in every version's headers.
    const TEXT_CONCATENATION: Oid = Oid::from_u32(654);
    let collation = pg_sys::DEFAULT_COLLATION_OID;
    let text = "%".into_datum().expect("a string is not NULL");
    // SAFETY: the datum is a text.
    let wildcard =
        unsafe { pg_sys::makeConst(pg_sys::TEXTOID, -1, collation, -1, text, false, false) };
    let operands = [pattern, Expr(wildcard.cast())];
    operator_call(TEXT_CONCATENATION, pg_sys::TEXTOID, operands, collation, collation)
}

/// A column of an entry that no outer join fills with NULLs.
pub fn column(relid: usize, column: Column) -> Expr {
    let Column { number, type_id, type_modifier, collation } = column;
    // SAFETY: it takes no pointer.
    let var =
        unsafe { pg_sys::makeVar(relid as i32, number, type_id, type_modifier, collation, 0) };
    Expr(var.cast())
}

fn sublink(kind: SubLinkType::Type, test: Option<Expr>, subquery: Query) -> Expr {
    // SAFETY: the node is new, and has this tag.
    unsafe {
        let link = make_node::<pg_sys::SubLink>(T_SubLink);
        (*link).subLinkType = kind;
        (*link).testexpr = test.map_or(null_mut(), |test| test.0);
        (*link).subselect = subquery.0.cast();
        (*link).location = NOWHERE;
        Expr(link.cast())
    }
}

/// `EXISTS (subquery)`
pub fn exists(subquery: Query) -> Expr {
    sublink(SubLinkType::EXISTS_SUBLINK, None, subquery)
}

/// What stands for a subquery's column in the test of [`any`]. It takes its type from `like`.
pub fn subquery_output(number: i32, like: Expr) -> Expr {
    // SAFETY: the node is new, and has this tag.
    unsafe {
        let output = make_node::<pg_sys::Param>(T_Param);
        (*output).paramkind = pg_sys::ParamKind::PARAM_SUBLINK;
        (*output).paramid = number;
        (*output).paramtype = like.type_id();
        (*output).paramtypmod = like.type_modifier();
        (*output).paramcollid = like.collation();
        (*output).location = NOWHERE;
        Expr(output.cast())
    }
}

/// `value = ANY (subquery)`, or any other test of the subquery's rows.
pub fn any(test: Expr, subquery: Query) -> Expr {
    sublink(SubLinkType::ANY_SUBLINK, Some(test), subquery)
}

/// `(values) IN (subquery)`, where the subquery's columns have the values' types.
pub fn is_in(values: &[Expr], subquery: Query) -> Expr {
    let mut equalities = Vec::new();
    for (number, &value) in (1..).zip(values) {
        equalities.push(default_equality(value, subquery_output(number, value)));
    }
    any(and(&equalities), subquery)
}

/// A copy of a query that has no LIMIT, with `LIMIT rows`.
pub fn with_limit(query: Query, rows: i64) -> Query {
    assert!(!query.is_limited());
    let copy = query.copy();
    let count = rows.into_datum().expect("a number is not NULL");
    // SAFETY: the datum is a `bigint`, and only the copy is changed.
    unsafe {
        let count = pg_sys::makeConst(pg_sys::INT8OID, -1, InvalidOid, 8, count, false, true);
        (*copy.0).limitCount = count.cast();
        (*copy.0).limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
    }
    copy
}

/// A mention of an entry in FROM.
pub fn reference(relid: usize) -> Expr {
    // SAFETY: the node is new, and has this tag.
    unsafe {
        let reference = make_node::<pg_sys::RangeTblRef>(T_RangeTblRef);
        (*reference).rtindex = relid as i32;
        Expr(reference.cast())
    }
}

/// `FROM a, b, ...` as one side of a join.
pub fn cross_join(items: &[Expr]) -> Expr {
    // SAFETY: the items are live.
    Expr(unsafe { pg_sys::makeFromExpr(list_of(items), null_mut()) }.cast())
}

/// `SELECT targets FROM from`, with an empty range table.
fn select(targets: &[Expr], from: &[Expr]) -> Query {
    // SAFETY: the node is new, and has this tag. The targets and items are live.
    unsafe {
        let query = make_node::<pg_sys::Query>(T_Query);
        (*query).commandType = pg_sys::CmdType::CMD_SELECT;
        (*query).canSetTag = true;
        (*query).jointree = cross_join(from).0.cast();
        (*query).targetList = target_list(targets);
        Query(query)
    }
}

pub(super) fn target_list(targets: &[Expr]) -> *mut pg_sys::List {
    let mut list = null_mut();
    for (number, target) in (1..).zip(targets) {
        // SAFETY: the target is live.
        unsafe {
            let name = pg_sys::pstrdup(c"key".as_ptr());
            let entry = pg_sys::makeTargetEntry(target.0.cast(), number, name, false);
            list = pg_sys::lappend(list, entry.cast());
        }
    }
    list
}

impl Query {
    /// Appends an entry to the range table, and returns its index.
    fn add_entry(self, entry: RangeEntry) -> usize {
        // SAFETY: both nodes are live.
        unsafe { (*self.0).rtable = pg_sys::lappend((*self.0).rtable, entry.0.cast()) };
        self.range_table().len()
    }

    /// Appends an entry for a subquery to the range table, and returns its index.
    fn add_subquery(self, subquery: Query, name: &CStr) -> usize {
        // SAFETY: the entry is new, and has this tag. The targets are live.
        unsafe {
            let mut names = null_mut();
            for target in subquery.targets().filter(|target| !target.is_junk()) {
                let given = (*target.0).resname.cast_const();
                let name = if given.is_null() { c"?column?".as_ptr() } else { given };
                names = pg_sys::lappend(names, pg_sys::makeString(pg_sys::pstrdup(name)).cast());
            }
            let entry = make_node::<pg_sys::RangeTblEntry>(T_RangeTblEntry);
            (*entry).rtekind = pg_sys::RTEKind::RTE_SUBQUERY;
            (*entry).subquery = subquery.0;
            (*entry).eref = pg_sys::makeAlias(name.as_ptr(), names);
            self.add_entry(RangeEntry(entry))
        }
    }

    /// Its output columns, as a query reads them that has it as its first entry.
    fn outputs(self) -> Vec<Expr> {
        let shown = self.targets().filter(|target| !target.is_junk());
        // SAFETY: the targets are live.
        shown
            .map(|target| Expr(unsafe { pg_sys::makeVarFromTargetEntry(1, target.0) }.cast()))
            .collect()
    }

    /// `SELECT targets FROM entries WHERE conditions`, made of copies of this level's parts, as a
    /// subquery for this level's WHERE. Columns of other entries become references to this level.
    /// None of the entries may be LATERAL, and nothing that is copied may name a CTE.
    pub fn subquery_over(self, entries: &Entries, conditions: &[Expr], targets: &[Expr]) -> Query {
        let targets: Vec<Expr> = targets.iter().map(|target| target.copy()).collect();
        let from: Vec<Expr> = (1..=entries.len()).map(reference).collect();
        let subquery = select(&targets, &from);
        subquery.add_condition(and(conditions).copy());
        for &relid in entries {
            // SAFETY: the entry is live, and its copy is for the new subquery.
            unsafe {
                let entry = RangeEntry(copy_node(self.entry(relid).0));
                copy_permissions(self, subquery, entry);
                subquery.add_entry(entry);
            }
        }

        // The walk also meets the columns in the entries' row security policies.
        for Nested { node, depth } in subquery.node().nested_nodes() {
            let View::Var(var) = node.view() else { continue };
            if var.levels_up() + 1 < depth {
                // It belongs to a subquery further in, which was copied whole.
                continue;
            }
            let is_of_this_level = var.levels_up() + 1 == depth;
            let place = entries.iter().position(|&relid| relid == var.relid());
            // SAFETY: the column is a copy.
            unsafe {
                match place {
                    Some(place) if is_of_this_level => {
                        (*var.0).varno = place as i32 + 1;
                        (*var.0).varnosyn = place as u32 + 1;
                        (*var.0).varattnosyn = (*var.0).varattno;
                        forget_outer_joins(var);
                    }
                    _ => (*var.0).varlevelsup += 1,
                }
            }
        }
        subquery
    }
}

/// `SELECT * FROM (subquery) name`. The subquery must not be correlated.
pub fn select_all_from(subquery: Query, name: &CStr) -> Query {
    let query = select(&subquery.outputs(), &[reference(1)]);
    query.add_subquery(subquery, name);
    query
}

/// `a UNION b UNION ...`. The branches must not be correlated, and must agree in their columns' types,
/// each of which has a default equality.
pub fn union(branches: &[Query]) -> Query {
    let columns = branches[0].outputs();
    let query = select(&columns, &[]);
    let mut tree = reference(query.add_subquery(branches[0], c"branch"));
    for &branch in &branches[1..] {
        tree = union_step(tree, reference(query.add_subquery(branch, c"branch")), &columns);
    }
    // SAFETY: the query is new.
    unsafe { (*query.0).setOperations = tree.0 };
    query
}

fn union_step(left: Expr, right: Expr, columns: &[Expr]) -> Expr {
    // SAFETY: the nodes are new, and have these tags.
    unsafe {
        let step = &mut *make_node::<pg_sys::SetOperationStmt>(T_SetOperationStmt);
        step.op = pg_sys::SetOperation::SETOP_UNION;
        step.larg = left.0;
        step.rarg = right.0;
        for column in columns {
            let operators = default_operators(column.type_id());
            let key = make_node::<pg_sys::SortGroupClause>(T_SortGroupClause);
            (*key).eqop = operators.equal;
            (*key).sortop = operators.less;
            (*key).hashable = operators.is_hashable;
            step.groupClauses = pg_sys::lappend(step.groupClauses, key.cast());
            step.colTypes = pg_sys::lappend_oid(step.colTypes, column.type_id());
            step.colTypmods = pg_sys::lappend_int(step.colTypmods, column.type_modifier());
            step.colCollations = pg_sys::lappend_oid(step.colCollations, column.collation());
        }
        Expr(std::ptr::from_mut(step).cast())
    }
}
