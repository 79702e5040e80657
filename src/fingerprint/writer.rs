//! Writes a statement in a canonical form.
//!
//! Each node writes what sets it apart and how many children it has, and leaves the children on a list
//! of steps. So no two statements give the same text, and none is too deep.

use crate::fingerprint::names::Text;
use crate::fingerprint::values::Test;
use crate::fingerprint::{headings, values};
use crate::pg::catalog::lookups::{format_type_be_qualified, get_constraint_name, get_opname};
use crate::pg::nodes::parse::{
    Alias, Expr, FunctionCall, GroupingSet, Query, RangeEntry, Sample, SortKey, TableFunc,
    TargetEntry, Var, View, Word,
};
use crate::pg::nodes::wrapper::List;
use pgrx::pg_sys::{self, CmdType, NodeTag, Oid, RTEKind};
use std::collections::BTreeSet;

/// A query level, and the position in `Writer::levels` of the one around it.
#[derive(Clone, Copy)]
pub struct Level {
    pub query: Query,
    pub parent: Option<usize>,
}

/// A view or a function in FROM, with the level that reads it.
pub struct Read {
    pub entry: RangeEntry,
    pub level: usize,
}

enum Step {
    /// Any node, or none, and its level.
    Node(Option<Expr>, usize),
    Comparison(Oid, [Expr; 2], usize),
    /// What follows, up to `EndItem`, is one item of the innermost set.
    EndItem,
    EndSet(&'static str),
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
    pub as_star: Option<Query>,
    sets: Vec<Set>,
    /// The children of the node at hand.
    next: Vec<Step>,
}

impl Writer<'_> {
    /// `parent` is a position in `levels`.
    pub fn statement(&mut self, query: Query, parent: Option<usize>) {
        let mut steps = Vec::new();
        self.query(query, parent);
        loop {
            steps.extend(self.next.drain(..).rev());
            match steps.pop() {
                None => return,
                Some(Step::Node(None, _)) => self.text.word(b"none"),
                Some(Step::Node(Some(node), level)) => self.node(node, level),
                Some(Step::Comparison(operator, operands, level)) => {
                    // As `expression` writes a comparison that stands alone.
                    self.text.operator(operator);
                    self.text.number(0);
                    self.children(operands, level);
                }
                Some(Step::EndItem) => {
                    let set = self.sets.last_mut().expect("a set is open");
                    set.items.insert(self.text.0.split_off(set.start));
                }
                Some(Step::EndSet(name)) => {
                    let Set { items, .. } = self.sets.pop().expect("a set is open");
                    // `IN (1)` is analysed as `= 1`.
                    if items.len() != 1 {
                        self.text.kind(name, items.len() as i32);
                    }
                    self.text.0.extend(items.into_iter().flatten());
                }
            }
        }
    }

    fn children(&mut self, nodes: impl IntoIterator<Item: Into<Option<Expr>>>, level: usize) {
        let before = self.next.len();
        self.next.extend(nodes.into_iter().map(|node| Step::Node(node.into(), level)));
        self.text.number((self.next.len() - before) as i32);
    }

    /// It must be all that its node writes.
    fn set(&mut self, name: &'static str, items: impl Iterator<Item = Step>) {
        self.sets.push(Set { start: self.text.0.len(), items: BTreeSet::new() });
        self.next.extend(items.flat_map(|item| [item, Step::EndItem]).chain([Step::EndSet(name)]));
    }

    fn node(&mut self, node: Expr, level: usize) {
        match node.view() {
            View::Query(query) => self.query(query, Some(level)),
            View::RangeTblRef(item) => self.entry(item.relid(), level),
            View::JoinExpr(join) => {
                self.text.kind("join", join.kind());
                self.children([Some(join.larg()), Some(join.rarg()), join.quals()], level);
            }
            View::SetOperation(operation) => {
                self.text.kind(if operation.all() { "set all" } else { "set" }, operation.kind());
                self.children([operation.larg(), operation.rarg()], level);
            }
            View::GroupingSet(set) => {
                self.text.kind("grouping set", set.kind());
                if set.kind() != pg_sys::GroupingSetKind::GROUPING_SET_SIMPLE {
                    return self.children(set.sets(), level);
                }
                let query = self.levels[level].query;
                self.children(set.references().map(|own| query.sorted_by(own as u32)), level);
            }
            View::OnConflict(conflict) => {
                self.text.kind("on conflict", conflict.action());
                self.text.name(&get_constraint_name(conflict.constraint()));
                self.children(
                    [conflict.index(), conflict.predicate(), conflict.condition()],
                    level,
                );
                self.assignments(conflict.targets(), level);
            }
            View::RangeEntry(values) => {
                self.set("rows", values.rows().map(|row| Step::Node(row, level)))
            }
            View::Var(var) => self.column(var, level),
            _ => self.expression(node, level),
        }
    }

    fn query(&mut self, query: Query, parent: Option<usize>) {
        let level = self.levels.len();
        self.levels.push(Level { query, parent });
        self.text.kind("query", query.command());
        for cte in query.ctes() {
            self.text.kind("with", cte.materialized());
            self.text.name(&cte.name());
            self.aliases(cte.columns());
            self.children([cte.query().node()], level);
        }
        if query.result_relation() > 0 {
            self.entry(query.result_relation(), level);
        }
        self.text.word(b"from");
        self.children(query.join_tree().items(), level);
        let parts = [query.set_operations(), query.condition(), query.having()];
        let rest = [query.limit(), query.offset(), query.on_conflict()];
        self.children(parts.into_iter().chain(rest), level);
        self.text.number(query.limit_option() == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES);

        match query.command() {
            CmdType::CMD_SELECT if self.as_star == Some(query) => self.text.kind("*", false),
            CmdType::CMD_SELECT => self.targets(query.targets(), level),
            _ => self.assignments(query.targets(), level),
        }
        self.text.word(b"returning");
        self.targets(query.returning(), level);
        self.ordering(query, level);
        for action in query.merge_actions() {
            self.text.kind("when", action.command());
            self.text.number(action.match_kind());
            self.children([action.condition()], level);
            self.assignments(action.targets(), level);
        }
        for mark in query.row_marks() {
            self.text.kind("for", mark.strength());
            self.text.number(mark.waiting());
            self.text.name(&query.entry(mark.relid()).eref().name());
        }
        self.text.word(b"end");
    }

    fn ordering(&mut self, query: Query, level: usize) {
        self.text.kind("group", query.has_distinct_groups());
        self.sort_keys(query.grouping(), level);
        self.children(query.grouping_sets().map(GroupingSet::node), level);
        // A plain DISTINCT lists every column, however many `*` stands for.
        self.text.kind("distinct", query.distinct().is_empty());
        if query.has_distinct_on() {
            self.sort_keys(query.distinct(), level);
        }
        self.text.word(b"order");
        self.sort_keys(query.order(), level);
        for window in query.windows() {
            self.text.kind("window", window.frame());
            self.sort_keys(window.partitioning(), level);
            self.sort_keys(window.order(), level);
            self.children([window.start(), window.end()], level);
        }
    }

    fn sort_keys(&mut self, keys: List<SortKey>, level: usize) {
        for key in keys {
            self.text.kind("by", key.nulls_first());
            self.text.name(&get_opname(key.sortop()));
            self.children([self.levels[level].query.sorted_by(key.reference())], level);
        }
        self.text.word(b")");
    }

    fn assignments(&mut self, targets: List<TargetEntry>, level: usize) {
        let is_insert = self.levels[level].query.command() == CmdType::CMD_INSERT;
        // The rewriter adds the defaults of the day, which read no column.
        let is_default =
            |value: Expr| is_insert && value.location() < 0 && value.as_var().is_none();
        for target in targets.filter(|target| !target.is_junk() && !is_default(target.expr())) {
            self.text.word(b"set");
            self.text.name(&target.name());
            self.children([target.expr()], level);
        }
    }

    fn targets(&mut self, targets: List<TargetEntry>, level: usize) {
        let mut last_star = None;
        for target in targets.filter(|target| !target.is_junk()) {
            let expr = target.expr();
            if let View::Var(var) = expr.view()
                && let Some(is_qualified) = values::star_at(self.source, var.location())
            {
                if last_star.replace(var.location()) != Some(var.location()) {
                    self.text.kind("*", is_qualified);
                    if is_qualified {
                        let query = self.levels[self.level_of(var, level)].query;
                        self.text.name(&query.entry(var.written_relid()).eref().name());
                    }
                }
            } else {
                // A value's name depends on its type, unless the statement gives it one.
                self.text.word(b"as");
                self.text.name(&if values::is_value(expr) { Vec::new() } else { target.name() });
                self.children([expr], level);
            }
        }
    }

    fn aliases(&mut self, names: impl Iterator<Item = Word>) {
        names.for_each(|name| self.text.name(&name.text()));
        self.text.word(b")");
    }

    fn entry(&mut self, relid: usize, level: usize) {
        let entry = self.levels[level].query.entry(relid);
        self.text.word(b"entry");
        self.text.name(&entry.eref().name());
        self.aliases(entry.alias().into_iter().flat_map(Alias::columns));
        match entry.kind() {
            // A view goes by its name, so that a pin can say when its definition no longer fits.
            _ if let Some(view) = entry.replaced_view() => {
                self.reads.push(Read { entry, level });
                self.text.word(b"view");
                self.text.table(view);
            }
            RTEKind::RTE_RELATION => {
                self.text.kind("table", entry.has_children());
                self.text.table(entry.table());
                self.text.function(entry.sample().map_or(pg_sys::InvalidOid, Sample::method));
            }
            RTEKind::RTE_SUBQUERY => self.children([entry.subquery().map(Query::node)], level),
            RTEKind::RTE_FUNCTION => {
                self.reads.push(Read { entry, level });
                self.text.kind("function", entry.has_ordinality());
                self.children(entry.functions().map(FunctionCall::call), level);
            }
            RTEKind::RTE_TABLEFUNC => {
                self.children([entry.table_function().map(TableFunc::node)], level)
            }
            RTEKind::RTE_VALUES => self.children([entry.node()], level),
            RTEKind::RTE_CTE => {
                self.text.kind("cte", entry.cte_levels_up() as i32);
                self.text.name(&entry.cte_name());
            }
            _ => self.text.name(&entry.tuplestore_name()),
        }
    }

    fn level_of(&self, var: Var, level: usize) -> usize {
        let outer = |level: usize, _| self.levels[level].parent.expect("the column has a level");
        (0..var.levels_up()).fold(level, outer)
    }

    fn column(&mut self, var: Var, level: usize) {
        let level = self.level_of(var, level);
        let entry = self.levels[level].query.entry(var.relid());
        let position = (var.number() as usize).wrapping_sub(1);
        if let Some(grouped) = entry.grouped_expression(position) {
            return self.next.push(Step::Node(Some(grouped), level));
        }
        self.text.kind("column", var.levels_up());
        self.text.name(&entry.eref().name());
        match entry.eref().columns().nth(position) {
            Some(name) => self.text.name(&name.text()),
            None => self.text.kind("", var.number()),
        }
    }

    fn expression(&mut self, expr: Expr, level: usize) {
        if expr.tag() != NodeTag::T_List && values::is_value(expr) {
            return self.text.word(b"?");
        }
        if let Some(cast) = values::as_cast(expr) {
            if cast.is_written && !values::may_vanish(expr, cast.operand) {
                self.text.word(b"cast");
                self.text.name(&format_type_be_qualified(expr.type_id()));
                self.text.number(expr.type_modifier());
            }
            return self.next.push(Step::Node(Some(cast.operand), level));
        }
        if let Some((is_in, tests)) = values::as_list(expr) {
            let step = |test| match test {
                Test::Whole(test) => Step::Node(Some(test), level),
                Test::Element(operator, operands) => Step::Comparison(operator, operands, level),
            };
            return self.set(if is_in { "in" } else { "not in" }, tests.into_iter().map(step));
        }
        headings::write(&mut self.text, expr);
        self.children(expr.children(), level);
    }
}
