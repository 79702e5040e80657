//! Writes a statement in a canonical form.
//!
//! Each node writes what sets it apart and how many children it has, and leaves the children on a list
//! of steps. So no two statements give the same text, and none is too deep.

use super::headings;
use super::names::Text;
use super::values::{self, Test};
use crate::pg::nodes::Expr;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::version;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CmdType, Oid, RTEKind, RangeTblEntry, TargetEntry};
use std::collections::BTreeSet;

/// A query level, and the position in `Writer::levels` of the one around it.
#[derive(Clone, Copy)]
pub struct Level {
    pub query: *mut pg_sys::Query,
    pub parent: Option<usize>,
}

/// A view or a function in FROM, with the level that reads it.
pub struct Read {
    pub entry: *mut RangeTblEntry,
    pub level: usize,
}

enum Step {
    /// Any node, or null, and its level.
    Node(*mut pg_sys::Node, usize),
    Comparison(Oid, [Expr; 2], usize),
    /// What follows, up to `EndItem`, is one item of the innermost set.
    EndItem,
    EndSet(&'static [u8]),
}

/// Items in any order and number, such as the tests of an IN list.
struct Set {
    start: usize,
    items: BTreeSet<Vec<u8>>,
}

#[derive(Default)]
pub struct Writer<'a> {
    pub text: Text,
    pub levels: Vec<Level>,
    pub reads: Vec<Read>,
    /// The text that the nodes' locations refer to.
    pub source: &'a [u8],
    /// The query whose select list is written as `*`, whatever it is.
    pub as_star: Option<*mut pg_sys::Query>,
    sets: Vec<Set>,
    /// The children of the node at hand.
    next: Vec<Step>,
}

/// # Safety
/// The list is null, or holds live nodes of this type.
pub unsafe fn items<'a, T: 'a>(list: *mut pg_sys::List) -> impl Iterator<Item = &'a T> + Clone {
    // SAFETY: the caller's promise.
    unsafe { List::<Expr>::wrap(list).map(|node| &*node.as_ptr().cast::<T>()) }
}

/// # Safety
/// The query is live.
pub unsafe fn entry_at<'a>(query: *mut pg_sys::Query, index: i32) -> &'a RangeTblEntry {
    // SAFETY: the caller's promise, and the assertion keeps the index within the range table.
    unsafe {
        let table = &*(*query).rtable;
        assert!((1..=table.length).contains(&index), "a range table index is out of range");
        &*(*table.elements.add(index as usize - 1)).ptr_value.cast()
    }
}

// Each method's node must be live, and null only where PostgreSQL allows it.
impl Writer<'_> {
    /// `parent` is a position in `levels`.
    pub unsafe fn statement(&mut self, query: *mut pg_sys::Query, parent: Option<usize>) {
        let mut steps = Vec::new();
        // SAFETY: the caller's promise, which covers all that the query points to.
        unsafe {
            self.query(query, parent);
            loop {
                steps.extend(self.next.drain(..).rev());
                match steps.pop() {
                    None => return,
                    Some(Step::Node(node, level)) => self.node(node, level),
                    Some(Step::Comparison(operator, operands, level)) => {
                        // As `expression` writes a comparison that stands alone.
                        self.text.operator(operator);
                        self.text.number(0);
                        self.children(operands.map(|operand| operand.as_ptr()), level);
                    }
                    Some(Step::EndItem) => {
                        let set = self.sets.last_mut().expect("a set is open");
                        set.items.insert(self.text.0.split_off(set.start));
                    }
                    Some(Step::EndSet(name)) => {
                        let Set { items, .. } = self.sets.pop().expect("a set is open");
                        // `IN (1)` is analysed as `= 1`.
                        if items.len() != 1 {
                            self.text.word(name);
                            self.text.number(items.len() as i32);
                        }
                        self.text.0.extend(items.into_iter().flatten());
                    }
                }
            }
        }
    }

    fn children<T>(&mut self, nodes: impl IntoIterator<Item = *mut T>, level: usize) {
        let before = self.next.len();
        self.next.extend(nodes.into_iter().map(|node| Step::Node(node.cast(), level)));
        self.text.number((self.next.len() - before) as i32);
    }

    /// It must be all that its node writes.
    fn set(&mut self, name: &'static [u8], items: impl Iterator<Item = Step>) {
        self.sets.push(Set { start: self.text.0.len(), items: BTreeSet::new() });
        self.next.extend(items.flat_map(|item| [item, Step::EndItem]).chain([Step::EndSet(name)]));
    }

    unsafe fn node(&mut self, node: *mut pg_sys::Node, level: usize) {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let Some(expr) = Option::<Expr>::wrap(node) else { return self.text.word(b"none") };
            match expr.tag() {
                T_Query => self.query(node.cast(), Some(level)),
                T_RangeTblRef => self.entry((*node.cast::<pg_sys::RangeTblRef>()).rtindex, level),
                T_JoinExpr => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    self.text.kind("join", join.jointype);
                    self.children([join.larg, join.rarg, join.quals], level);
                }
                T_SetOperationStmt => {
                    let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                    self.text.kind(if operation.all { "set all" } else { "set" }, operation.op);
                    self.children([operation.larg, operation.rarg], level);
                }
                T_GroupingSet => self.grouping_set(&*node.cast(), level),
                T_OnConflictExpr => {
                    let conflict = &*node.cast::<pg_sys::OnConflictExpr>();
                    self.text.kind("on conflict", conflict.action);
                    self.text.name(pg_sys::get_constraint_name(conflict.constraint));
                    let (index, test) = (conflict.arbiterElems.cast(), conflict.onConflictWhere);
                    self.children([index, conflict.arbiterWhere, test], level);
                    self.assignments(conflict.onConflictSet, level);
                }
                // The values of a row in VALUES.
                T_RangeTblEntry => {
                    let rows = List::<Expr>::wrap((*node.cast::<RangeTblEntry>()).values_lists);
                    self.set(b"rows", rows.map(|row| Step::Node(row.as_ptr(), level)));
                }
                T_Var => self.column(&*node.cast(), level),
                _ => self.expression(expr, level),
            }
        }
    }

    unsafe fn query(&mut self, raw: *mut pg_sys::Query, parent: Option<usize>) {
        let level = self.levels.len();
        self.levels.push(Level { query: raw, parent });
        // SAFETY: each field has the type that it is read as.
        unsafe {
            let query = &*raw;
            self.text.kind("query", query.commandType);
            for cte in items::<pg_sys::CommonTableExpr>(query.cteList) {
                self.text.kind("with", cte.ctematerialized);
                self.text.name(cte.ctename);
                self.aliases(cte.aliascolnames);
                self.children([cte.ctequery], level);
            }
            if query.resultRelation > 0 {
                self.entry(query.resultRelation, level);
            }
            self.text.word(b"from");
            let from = List::<Expr>::wrap((*query.jointree).fromlist);
            self.children(from.map(|item| item.as_ptr()), level);
            let parts = [query.setOperations, version::condition(query), query.havingQual];
            let rest = [query.limitCount, query.limitOffset, query.onConflict.cast()];
            self.children(parts.into_iter().chain(rest), level);
            self.text.number(query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES);

            match query.commandType {
                CmdType::CMD_SELECT if self.as_star == Some(raw) => self.text.kind("*", false),
                CmdType::CMD_SELECT => self.targets(query.targetList, level),
                _ => self.assignments(query.targetList, level),
            }
            self.text.word(b"returning");
            self.targets(query.returningList, level);
            self.ordering(query, level);
            for action in items::<pg_sys::MergeAction>(query.mergeActionList) {
                self.text.kind("when", action.commandType);
                self.text.number(version::merge_match_kind(action));
                self.children([action.qual], level);
                self.assignments(action.targetList, level);
            }
            for mark in items::<pg_sys::RowMarkClause>(query.rowMarks) {
                self.text.kind("for", mark.strength);
                self.text.number(mark.waitPolicy);
                self.text.name((*entry_at(raw, mark.rti as i32).eref).aliasname);
            }
            self.text.word(b"end");
        }
    }

    unsafe fn ordering(&mut self, query: &pg_sys::Query, level: usize) {
        // SAFETY: each field has the type that it is read as.
        unsafe {
            self.text.kind("group", query.groupDistinct);
            self.sort_keys(query.groupClause, level);
            self.children(List::<Expr>::wrap(query.groupingSets).map(|set| set.as_ptr()), level);
            // A plain DISTINCT lists every column, however many `*` stands for.
            self.text.kind("distinct", query.distinctClause.is_null());
            if query.hasDistinctOn {
                self.sort_keys(query.distinctClause, level);
            }
            self.text.word(b"order");
            self.sort_keys(query.sortClause, level);
            for window in items::<pg_sys::WindowClause>(query.windowClause) {
                self.text.kind("window", window.frameOptions);
                self.sort_keys(window.partitionClause, level);
                self.sort_keys(window.orderClause, level);
                self.children([window.startOffset, window.endOffset], level);
            }
        }
    }

    unsafe fn sorted_expression(&self, reference: u32, level: usize) -> *mut pg_sys::Expr {
        // SAFETY: the field is a list of target entries.
        let mut targets = unsafe { items::<TargetEntry>((*self.levels[level].query).targetList) };
        let target = targets.find(|target| target.ressortgroupref == reference);
        target.map_or(std::ptr::null_mut(), |target| target.expr)
    }

    unsafe fn sort_keys(&mut self, keys: *mut pg_sys::List, level: usize) {
        // SAFETY: the keys refer to this level's targets.
        unsafe {
            for key in items::<pg_sys::SortGroupClause>(keys) {
                self.text.kind("by", key.nulls_first);
                self.text.operator_name(key.sortop);
                self.children([self.sorted_expression(key.tleSortGroupRef, level)], level);
            }
        }
        self.text.word(b")");
    }

    unsafe fn grouping_set(&mut self, set: &pg_sys::GroupingSet, level: usize) {
        self.text.kind("grouping set", set.kind);
        // SAFETY: a simple set lists references to targets, and any other lists sets.
        unsafe {
            let cells = set.content.as_ref().map_or(&[][..], |list| {
                std::slice::from_raw_parts(list.elements, list.length as usize)
            });
            let member = |cell: &pg_sys::ListCell| match set.kind {
                pg_sys::GroupingSetKind::GROUPING_SET_SIMPLE => {
                    self.sorted_expression(cell.int_value as u32, level)
                }
                _ => cell.ptr_value.cast(),
            };
            let members: Vec<_> = cells.iter().map(member).collect();
            self.children(members, level);
        }
    }

    unsafe fn assignments(&mut self, list: *mut pg_sys::List, level: usize) {
        // SAFETY: the list holds target entries.
        unsafe {
            let is_insert = (*self.levels[level].query).commandType == CmdType::CMD_INSERT;
            for target in items::<TargetEntry>(list).filter(|target| !target.resjunk) {
                // The rewriter adds the defaults of the day, which read no column.
                if !is_insert || pg_sys::exprLocation(target.expr.cast()) >= 0 || {
                    Expr::wrap(target.expr).as_var().is_some()
                } {
                    self.text.word(b"set");
                    self.text.name(target.resname);
                    self.children([target.expr], level);
                }
            }
        }
    }

    unsafe fn targets(&mut self, list: *mut pg_sys::List, level: usize) {
        let mut last_star = None;
        // SAFETY: the list holds target entries, and the cast follows the tag.
        unsafe {
            for target in items::<TargetEntry>(list).filter(|target| !target.resjunk) {
                let expr = Expr::wrap(target.expr);
                let column = (expr.tag() == T_Var).then(|| &*expr.as_ptr().cast::<pg_sys::Var>());
                let star = column.and_then(|var| values::star_at(self.source, var.location));
                let Some((var, is_qualified)) = column.zip(star) else {
                    // A value's name depends on its type, unless the statement gives it one.
                    self.text.word(b"as");
                    self.text.name(if values::is_value(expr) {
                        c"".as_ptr()
                    } else {
                        target.resname
                    });
                    self.children([target.expr], level);
                    continue;
                };
                if last_star.replace(var.location) != Some(var.location) {
                    self.text.kind("*", is_qualified);
                    if is_qualified {
                        let query = self.levels[self.level_of(var, level)].query;
                        self.text.name((*entry_at(query, var.varnosyn as i32).eref).aliasname);
                    }
                }
            }
        }
    }

    unsafe fn aliases(&mut self, names: *mut pg_sys::List) {
        // SAFETY: the list holds strings.
        unsafe { items::<pg_sys::String>(names).for_each(|name| self.text.name(name.sval)) };
        self.text.word(b")");
    }

    unsafe fn entry(&mut self, index: i32, level: usize) {
        // SAFETY: the index is one of that level's range table, and each field has its type.
        unsafe {
            let entry = entry_at(self.levels[level].query, index);
            let raw = std::ptr::from_ref(entry).cast_mut();
            self.text.word(b"entry");
            self.text.name((*entry.eref).aliasname);
            self.aliases(entry.alias.as_ref().map_or(std::ptr::null_mut(), |own| own.colnames));
            // A view goes by its name, so that a pin can say when its definition no longer fits.
            if let Some(view) = version::view_of(entry) {
                self.reads.push(Read { entry: raw, level });
                self.text.word(b"view");
                return self.text.table(view);
            }
            match entry.rtekind {
                RTEKind::RTE_RELATION => {
                    self.text.kind("table", entry.inh);
                    self.text.table(entry.relid);
                    let method = entry.tablesample.as_ref().map(|sample| sample.tsmhandler);
                    self.text.function(method.unwrap_or(pg_sys::InvalidOid));
                }
                RTEKind::RTE_SUBQUERY => self.children([entry.subquery], level),
                RTEKind::RTE_FUNCTION => {
                    self.reads.push(Read { entry: raw, level });
                    self.text.kind("function", entry.funcordinality);
                    let calls = items::<pg_sys::RangeTblFunction>(entry.functions);
                    self.children(calls.map(|call| call.funcexpr), level);
                }
                RTEKind::RTE_TABLEFUNC => self.children([entry.tablefunc], level),
                RTEKind::RTE_VALUES => self.children([raw], level),
                RTEKind::RTE_CTE => {
                    self.text.kind("cte", entry.ctelevelsup);
                    self.text.name(entry.ctename);
                }
                _ => self.text.name(entry.enrname),
            }
        }
    }

    fn level_of(&self, var: &pg_sys::Var, level: usize) -> usize {
        let outer = |level: usize, _| self.levels[level].parent.expect("the column has a level");
        (0..var.varlevelsup).fold(level, outer)
    }

    unsafe fn column(&mut self, var: &pg_sys::Var, level: usize) {
        let level = self.level_of(var, level);
        // SAFETY: the column is one of that level's range table.
        unsafe {
            let entry = entry_at(self.levels[level].query, var.varno);
            let position = (var.varattno as usize).wrapping_sub(1);
            if let Some(grouped) = version::grouped_expression(entry, position) {
                return self.next.push(Step::Node(grouped.as_ptr(), level));
            }
            self.text.kind("column", var.varlevelsup);
            self.text.name((*entry.eref).aliasname);
            let mut names = items::<pg_sys::String>((*entry.eref).colnames);
            match (var.varattno > 0).then(|| names.nth(position)).flatten() {
                Some(name) => self.text.name(name.sval),
                None => self.text.kind("", var.varattno),
            }
        }
    }

    fn expression(&mut self, expr: Expr, level: usize) {
        if expr.tag() != T_List && values::is_value(expr) {
            return self.text.word(b"?");
        }
        if let Some(cast) = values::as_cast(expr) {
            if cast.is_written && !values::may_vanish(expr, cast.operand) {
                self.text.word(b"cast");
                // SAFETY: the expression is live.
                unsafe {
                    self.text.data_type(
                        pg_sys::exprType(expr.as_ptr()),
                        pg_sys::exprTypmod(expr.as_ptr()),
                    )
                };
            }
            return self.next.push(Step::Node(cast.operand.as_ptr(), level));
        }
        if let Some((is_in, tests)) = values::as_list(expr) {
            let step = |test| match test {
                Test::Whole(test) => Step::Node(test.as_ptr(), level),
                Test::Element(operator, operands) => Step::Comparison(operator, operands, level),
            };
            return self.set(if is_in { b"in" } else { b"not in" }, tests.into_iter().map(step));
        }
        headings::write(&mut self.text, expr);
        self.children(expr.children().into_iter().map(|child| child.as_ptr()), level);
    }
}
