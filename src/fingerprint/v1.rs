//! The key of a pin in format 1, which version 0.2.0 stored. What it writes must never change.

use super::names::Text;
use super::values::as_cast;
use super::writer::{entry_at, items};
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::nodes::{Expr, Query};
use crate::pg::utils::host::check_stack_depth;
use crate::pg::version;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BoolExprType, RTEKind};
use xxhash_rust::xxh3::xxh3_128;

impl Query {
    /// The query has been rewritten but not yet planned.
    pub fn fingerprint_v1(self) -> u128 {
        let mut writer = Writer { text: Text::default(), levels: Vec::new() };
        // SAFETY: the query is live.
        unsafe { writer.query(self.as_ptr()) };
        xxh3_128(&writer.text.0)
    }
}

/// Writes a statement in a canonical form. Each method's node must be live, and null only where
/// PostgreSQL allows it.
struct Writer {
    text: Text,
    /// The queries around the node at hand, the outermost first.
    levels: Vec<*mut pg_sys::Query>,
}

impl Writer {
    unsafe fn query(&mut self, raw: *mut pg_sys::Query) {
        check_stack_depth();
        self.levels.push(raw);
        // SAFETY: each field has the type that it is read as.
        unsafe {
            let query = &*raw;
            self.text.word(b"query");
            self.text.number(query.commandType);
            for cte in items::<pg_sys::CommonTableExpr>(query.cteList) {
                self.text.name(cte.ctename);
                self.text.number(cte.ctematerialized);
                self.query(cte.ctequery.cast());
            }
            if query.resultRelation > 0 {
                self.entry(query.resultRelation);
            }
            for item in items::<pg_sys::Node>((*query.jointree).fromlist) {
                self.source(item);
            }
            if let Some(operation) = query.setOperations.as_ref() {
                self.source(operation);
            }
            self.text.word(b"where");
            self.optional(version::condition(query));
            self.targets(query.targetList, query.commandType != pg_sys::CmdType::CMD_SELECT);
            self.targets(query.returningList, false);

            for (clause, list) in [
                ("group", query.groupClause),
                ("distinct", query.distinctClause),
                ("order", query.sortClause),
            ] {
                self.text.word(clause.as_bytes());
                // A plain DISTINCT lists every column, however many `*` stands for.
                if clause == "distinct" && !query.hasDistinctOn {
                    self.text.number(list.is_null());
                } else {
                    self.sort_keys(list, query.targetList);
                }
            }
            items::<pg_sys::GroupingSet>(query.groupingSets)
                .for_each(|set| self.text.number(set.kind));
            for window in items::<pg_sys::WindowClause>(query.windowClause) {
                self.text.number(window.frameOptions);
                self.sort_keys(window.partitionClause, query.targetList);
                self.sort_keys(window.orderClause, query.targetList);
            }
            for part in
                [query.havingQual, query.limitCount, query.limitOffset, query.onConflict.cast()]
            {
                self.optional(part);
            }
            for action in items::<pg_sys::MergeAction>(query.mergeActionList) {
                self.text.number(action.commandType);
                self.optional(action.qual);
                self.targets(action.targetList, true);
            }
            items::<pg_sys::RowMarkClause>(query.rowMarks)
                .for_each(|mark| self.text.number(mark.strength));
            self.text.word(b"end");
        }
        self.levels.pop();
    }

    unsafe fn targets(&mut self, list: *mut pg_sys::List, has_columns: bool) {
        self.text.word(b"targets");
        // SAFETY: the list holds target entries.
        unsafe {
            let targets: Vec<_> =
                items::<pg_sys::TargetEntry>(list).filter(|target| !target.resjunk).collect();
            let place = |target: &pg_sys::TargetEntry| pg_sys::exprLocation(target.expr.cast());
            // The columns of a `*` have one place in the text. A new column must not change the key.
            for run in
                targets.chunk_by(|a, b| !has_columns && place(a) >= 0 && place(a) == place(b))
            {
                if has_columns {
                    self.text.name(run[0].resname);
                }
                self.text.number(run.len() > 1);
                // The first column of each relation tells `*` from `a.*`.
                let relation = |target: &pg_sys::TargetEntry| {
                    Expr::wrap(target.expr).as_var().map(|var| var.relid)
                };
                for columns in run.chunk_by(|a, b| relation(a) == relation(b)) {
                    self.optional(columns[0].expr.cast());
                }
            }
        }
    }

    unsafe fn sort_keys(&mut self, keys: *mut pg_sys::List, targets: *mut pg_sys::List) {
        // SAFETY: the keys refer to these targets.
        unsafe {
            for key in items::<pg_sys::SortGroupClause>(keys) {
                let mut targets = items::<pg_sys::TargetEntry>(targets);
                let target = targets.find(|target| target.ressortgroupref == key.tleSortGroupRef);
                self.optional(target.map_or(std::ptr::null_mut(), |target| target.expr.cast()));
                self.text.operator_name(key.sortop);
                self.text.number(key.nulls_first);
            }
        }
        self.text.word(b")");
    }

    /// An item of FROM, or a set operation.
    unsafe fn source(&mut self, node: *const pg_sys::Node) {
        check_stack_depth();
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match (*node).type_ {
                T_RangeTblRef => self.entry((*node.cast::<pg_sys::RangeTblRef>()).rtindex),
                T_JoinExpr => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    self.text.word(b"join");
                    self.text.number(join.jointype);
                    self.source(join.larg);
                    self.source(join.rarg);
                    self.optional(join.quals);
                }
                T_SetOperationStmt => {
                    let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                    self.text.word(if operation.all { b"set all" } else { b"set" });
                    self.text.number(operation.op);
                    self.source(operation.larg);
                    self.source(operation.rarg);
                }
                _ => self.text.word(b"from"),
            }
        }
    }

    unsafe fn entry(&mut self, index: i32) {
        // SAFETY: the index is one of the innermost query's range table.
        unsafe {
            let entry = entry_at(self.levels[self.levels.len() - 1], index);
            self.text.name((*entry.eref).aliasname);
            // A view goes by its name, so that a pin can say when its definition no longer fits.
            if let Some(view) = version::view_of(entry) {
                return self.text.table(view);
            }
            match entry.rtekind {
                RTEKind::RTE_RELATION => {
                    self.text.table(entry.relid);
                    self.text.number(entry.inh);
                    self.text.number(entry.tablesample.is_null());
                }
                RTEKind::RTE_SUBQUERY => self.query(entry.subquery),
                RTEKind::RTE_FUNCTION => {
                    items::<pg_sys::RangeTblFunction>(entry.functions)
                        .for_each(|call| self.optional(call.funcexpr));
                }
                RTEKind::RTE_TABLEFUNC => self.optional((*entry.tablefunc).docexpr),
                RTEKind::RTE_CTE => self.text.name(entry.ctename),
                _ => self.text.word(b"values"),
            }
        }
    }

    unsafe fn optional(&mut self, node: *mut pg_sys::Node) {
        // SAFETY: the node is null or a live expression.
        unsafe {
            match Option::<Expr>::wrap(node) {
                Some(expr) => self.expression(expr),
                None => self.text.word(b"none"),
            }
        }
    }

    unsafe fn column(&mut self, var: &pg_sys::Var) {
        let level = self.levels.len() - 1 - var.varlevelsup as usize;
        // SAFETY: the column is one of that level's range table.
        unsafe {
            let entry = entry_at(self.levels[level], var.varno);
            let position = (var.varattno as usize).wrapping_sub(1);
            if let Some(grouped) = version::grouped_expression(entry, position) {
                let inner = self.levels.split_off(level + 1);
                self.expression(grouped);
                return self.levels.extend(inner);
            }
            self.text.number(level as i32);
            self.text.name((*entry.eref).aliasname);
            match items::<pg_sys::String>((*entry.eref).colnames)
                .take(position.saturating_add(1))
                .nth(position)
            {
                Some(name) => self.text.name(name.sval),
                None => self.text.number(var.varattno),
            }
        }
    }

    unsafe fn expression(&mut self, expr: Expr) {
        check_stack_depth();
        // SAFETY: each cast follows the node's tag.
        unsafe {
            if let Some(inner) = as_cast(expr) {
                let start = self.text.0.len();
                self.expression(inner.operand);
                if inner.is_written && self.text.0[start..] != *b"?\0" {
                    self.text.name(pg_sys::format_type_be(pg_sys::exprType(expr.as_ptr())));
                }
                return;
            }
            match expr.tag() {
                T_Var => return self.column(&*expr.as_ptr().cast()),
                T_Const | T_Param => return self.text.word(b"?"),
                T_ArrayExpr if is_value(expr) => return self.text.word(b"?"),
                T_Query => return self.query(expr.as_ptr().cast()),
                T_BoolExpr
                    if (*expr.as_ptr().cast::<pg_sys::BoolExpr>()).boolop
                        == BoolExprType::OR_EXPR =>
                {
                    return self.alternatives((*expr.as_ptr().cast::<pg_sys::BoolExpr>()).args);
                }
                _ => self.heading(expr),
            }
            expr.all_children(|child| {
                self.expression(child);
                true
            });
            self.text.word(b")");
        }
    }

    /// An IN list of rows becomes an OR, so alternatives that differ only in values count once.
    unsafe fn alternatives(&mut self, list: *mut pg_sys::List) {
        let start = self.text.0.len();
        let mut distinct: Vec<Vec<u8>> = Vec::new();
        // SAFETY: the list holds live expressions.
        for alternative in unsafe { List::<Expr>::wrap(list) } {
            // SAFETY: as above.
            unsafe { self.expression(alternative) };
            distinct.push(self.text.0.split_off(start));
        }
        distinct.dedup();
        if distinct.len() > 1 {
            self.text.word(b"or");
            self.text.number(distinct.len() as i32);
        }
        self.text.0.extend(distinct.concat());
    }

    /// What sets a node apart, besides its children.
    unsafe fn heading(&mut self, expr: Expr) {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match expr.tag() {
                T_OpExpr => self.text.operator_name((*expr.as_ptr().cast::<pg_sys::OpExpr>()).opno),
                T_ScalarArrayOpExpr => {
                    // `IN (1)` is analysed as `= 1`, and `NOT IN (1)` as `<> 1`.
                    let (call, start) =
                        (&*expr.as_ptr().cast::<pg_sys::ScalarArrayOpExpr>(), self.text.0.len());
                    self.text.operator_name(call.opno);
                    let list_operator: &[u8] = if call.useOr { b"=\0" } else { b"<>\0" };
                    if self.text.0[start..] != *list_operator {
                        self.text.word(if call.useOr { b"any" } else { b"all" });
                    }
                }
                T_FuncExpr => {
                    self.text.function((*expr.as_ptr().cast::<pg_sys::FuncExpr>()).funcid)
                }
                T_WindowFunc => {
                    self.text.function((*expr.as_ptr().cast::<pg_sys::WindowFunc>()).winfnoid)
                }
                T_Aggref => self.text.function((*expr.as_ptr().cast::<pg_sys::Aggref>()).aggfnoid),
                T_BoolExpr => {
                    self.text.kind("logic", (*expr.as_ptr().cast::<pg_sys::BoolExpr>()).boolop)
                }
                T_SubLink => self
                    .text
                    .kind("sublink", (*expr.as_ptr().cast::<pg_sys::SubLink>()).subLinkType),
                T_NullTest => self
                    .text
                    .kind("is null", (*expr.as_ptr().cast::<pg_sys::NullTest>()).nulltesttype),
                T_BooleanTest => self
                    .text
                    .kind("is", (*expr.as_ptr().cast::<pg_sys::BooleanTest>()).booltesttype),
                T_MinMaxExpr => {
                    self.text.kind("extreme", (*expr.as_ptr().cast::<pg_sys::MinMaxExpr>()).op)
                }
                T_SQLValueFunction => self
                    .text
                    .kind("current", (*expr.as_ptr().cast::<pg_sys::SQLValueFunction>()).op),
                T_FieldSelect => {
                    self.text.kind("field", (*expr.as_ptr().cast::<pg_sys::FieldSelect>()).fieldnum)
                }
                T_RowCompareExpr => {
                    let operators = (*expr.as_ptr().cast::<pg_sys::RowCompareExpr>()).opnos;
                    self.text.operator_name((*(*operators).elements).oid_value);
                }
                // A tag's number differs between versions, but its name does not.
                other => self.text.word(format!("{other:?}").as_bytes()),
            }
        }
    }
}

/// Whether the expression is a constant, a parameter, or an array or a cast of such.
fn is_value(expr: Expr) -> bool {
    check_stack_depth();
    match expr.tag() {
        T_Const | T_Param => true,
        T_ArrayExpr | T_List => expr.all_children(is_value),
        _ => as_cast(expr).is_some_and(|cast| is_value(cast.operand)),
    }
}
