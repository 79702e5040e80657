//! Writes a statement in a canonical form.
//!
//! Each node writes what sets it apart and how many children it has, so no two statements give the
//! same text. It does not write its children, but leaves them on a list of steps, so no statement is
//! too deep for the stack.
//!
//! Keys are stored. Any change to the bytes that are written here, or to their order, loses every pin.

use crate::fingerprint::lists::{InList, Test};
use crate::fingerprint::names::Text;
use crate::fingerprint::values::Star;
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

/// Something that is still to be written. A `level` is a position in `Writer::levels`, here and in
/// every function below, and says which query a node belongs to.
enum Step {
    /// Any node, or the lack of one.
    Node {
        node: Option<Expr>,
        level: usize,
    },
    /// A comparison that has no node of its own.
    Comparison {
        operator: Oid,
        operands: [Expr; 2],
        level: usize,
    },
    /// What has been written since the innermost set began, or since its last item, is one item.
    EndItem,
    EndSet {
        name: &'static str,
    },
}

/// Items whose order and repeats do not count, such as the tests of an IN list. Each is written as
/// usual, and then cut out of the text until all are known.
struct Set {
    /// Where the set begins in the text.
    start: usize,
    items: BTreeSet<Vec<u8>>,
}

#[derive(Default)]
pub struct Writer<'a> {
    pub text: Text,
    /// Every query that has been met.
    pub levels: Vec<Level>,
    /// Every view and function that has been met in a FROM clause.
    pub reads: Vec<Read>,
    /// The text that the nodes' locations refer to.
    pub source: &'a [u8],
    /// The query whose select list is written as `*`, whatever it is.
    pub as_star: Option<Query>,
    /// The sets that are open, the innermost last.
    sets: Vec<Set>,
    /// The children of the node at hand.
    next: Vec<Step>,
}

impl Writer<'_> {
    /// Writes a whole statement. `parent` is the level around it, if there is one.
    pub fn statement(&mut self, query: Query, parent: Option<usize>) {
        let mut stack = Vec::new();
        self.query(query, parent);
        loop {
            // The first child goes on top, to be written next.
            stack.extend(self.next.drain(..).rev());
            let Some(step) = stack.pop() else { return };
            match step {
                Step::Node { node: None, .. } => self.text.word(b"none"),
                Step::Node { node: Some(node), level } => self.node(node, level),
                Step::Comparison { operator, operands, level } => {
                    // This is just what `expression` writes for a comparison that stands alone. The
                    // zero is its `json_operation`.
                    self.text.operator(operator);
                    self.text.number(0);
                    self.children(operands, level);
                }
                Step::EndItem => self.end_item(),
                Step::EndSet { name } => self.end_set(name),
            }
        }
    }

    /// Writes how many `nodes` there are, and leaves them to be written later.
    fn children(&mut self, nodes: impl IntoIterator<Item: Into<Option<Expr>>>, level: usize) {
        let before = self.next.len();
        self.next.extend(nodes.into_iter().map(|node| Step::Node { node: node.into(), level }));
        let count = self.next.len() - before;
        self.text.number(count as i32);
    }

    /// Has `node` written in the place of the node at hand, without counting it as a child.
    fn replace_by(&mut self, node: Expr, level: usize) {
        self.next.push(Step::Node { node: Some(node), level });
    }

    /// Begins a set of `items`. It must be all that the node at hand writes.
    fn begin_set(&mut self, name: &'static str, items: impl Iterator<Item = Step>) {
        self.sets.push(Set { start: self.text.bytes.len(), items: BTreeSet::new() });
        for item in items {
            self.next.push(item);
            self.next.push(Step::EndItem);
        }
        self.next.push(Step::EndSet { name });
    }

    /// Moves the item that has just been written from the text into the innermost set.
    fn end_item(&mut self) {
        let set = self.sets.last_mut().expect("a set is open");
        let item = self.text.bytes.split_off(set.start);
        set.items.insert(item);
    }

    /// Writes the innermost set's distinct items, in sorted order.
    fn end_set(&mut self, name: &str) {
        let set = self.sets.pop().expect("a set is open");
        // `IN (1)` is analysed as `= 1`, so a set of one is written as its item alone.
        if set.items.len() != 1 {
            self.text.kind(name, set.items.len() as i32);
        }
        for item in set.items {
            self.text.bytes.extend(item);
        }
    }

    /// Writes any node: a part of a query's structure, or else an expression.
    fn node(&mut self, node: Expr, level: usize) {
        match node.view() {
            View::Query(query) => self.query(query, Some(level)),
            View::RangeTblRef(item) => self.entry(item.relid(), level),
            View::JoinExpr(join) => {
                self.text.kind("join", join.kind());
                self.children([Some(join.larg()), Some(join.rarg()), join.quals()], level);
            }
            View::SetOperation(operation) => {
                let name = if operation.all() { "set all" } else { "set" };
                self.text.kind(name, operation.kind());
                self.children([operation.larg(), operation.rarg()], level);
            }
            View::GroupingSet(set) => self.grouping_set(set, level),
            View::OnConflict(conflict) => {
                self.text.kind("on conflict", conflict.action());
                self.text.name(&get_constraint_name(conflict.constraint()));
                let parts = [conflict.index(), conflict.predicate(), conflict.condition()];
                self.children(parts, level);
                self.assignments(conflict.targets(), level);
            }
            View::RangeEntry(values) => {
                // Only a VALUES list comes here. Rows that differ only in values count once.
                let rows = values.rows().map(|row| Step::Node { node: row, level });
                self.begin_set("rows", rows);
            }
            View::Var(var) => self.column(var, level),
            _ => self.expression(node, level),
        }
    }

    /// Writes a set of GROUPING SETS, ROLLUP or CUBE. A simple one lists columns, and the others sets.
    fn grouping_set(&mut self, set: GroupingSet, level: usize) {
        self.text.kind("grouping set", set.kind());
        if set.kind() == pg_sys::GroupingSetKind::GROUPING_SET_SIMPLE {
            let query = self.levels[level].query;
            let columns = set.references().map(|reference| query.sorted_by(reference as u32));
            self.children(columns, level);
        } else {
            self.children(set.sets(), level);
        }
    }

    /// Writes a query's clauses, and makes it a new level.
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
        let clauses = [
            query.set_operations(),
            query.condition(),
            query.having(),
            query.limit(),
            query.offset(),
            query.on_conflict(),
        ];
        self.children(clauses, level);
        self.text.number(query.limit_option() == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES);

        match query.command() {
            CmdType::CMD_SELECT if self.as_star == Some(query) => self.bare_star(),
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

    /// Writes GROUP BY, DISTINCT, ORDER BY and the windows.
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

    /// Writes each key by its expression, since its number depends on how many columns a `*` has.
    fn sort_keys(&mut self, keys: List<SortKey>, level: usize) {
        for key in keys {
            self.text.kind("by", key.nulls_first());
            self.text.name(&get_opname(key.sortop()));
            let expr = self.levels[level].query.sorted_by(key.reference());
            self.children([expr], level);
        }
        self.text.word(b")");
    }

    /// Writes the columns that an INSERT, UPDATE or MERGE sets.
    fn assignments(&mut self, targets: List<TargetEntry>, level: usize) {
        let is_insert = self.levels[level].query.command() == CmdType::CMD_INSERT;
        for target in targets {
            if target.is_junk() {
                continue;
            }
            // The rewriter adds the defaults of the day, which are not in the text and read no column.
            let value = target.expr();
            if is_insert && value.location() < 0 && value.as_var().is_none() {
                continue;
            }
            self.text.word(b"set");
            self.text.name(&target.name());
            self.children([value], level);
        }
    }

    /// Writes a select list or a RETURNING list. A `*` is written as such, so that a new column does
    /// not change the key.
    fn targets(&mut self, targets: List<TargetEntry>, level: usize) {
        let mut last_star_location = None;
        for target in targets {
            if target.is_junk() {
                continue;
            }
            let expr = target.expr();
            if let View::Var(var) = expr.view()
                && let Some(star) = values::star_at(self.source, var.location())
            {
                // All the columns of one star have its location.
                if last_star_location != Some(var.location()) {
                    last_star_location = Some(var.location());
                    self.star(star, var, level);
                }
                continue;
            }

            // A value's name depends on its type, unless the statement gives it one.
            let name = if values::is_value(expr) { Vec::new() } else { target.name() };
            self.text.word(b"as");
            self.text.name(&name);
            self.children([expr], level);
        }
    }

    /// Writes `*` or `name.*`, given the first of the columns that it stands for.
    fn star(&mut self, star: Star, column: Var, level: usize) {
        if !star.is_qualified {
            self.bare_star();
            return;
        }
        self.text.kind("*", true);
        let query = self.levels[self.level_of(column, level)].query;
        self.text.name(&query.entry(column.written_relid()).eref().name());
    }

    fn bare_star(&mut self) {
        self.text.kind("*", false);
    }

    /// Writes the names that an alias or a CTE gives to its columns.
    fn aliases(&mut self, names: impl Iterator<Item = Word>) {
        for name in names {
            self.text.name(&name.text());
        }
        self.text.word(b")");
    }

    /// Writes an entry of the level's range table.
    fn entry(&mut self, relid: usize, level: usize) {
        let entry = self.levels[level].query.entry(relid);
        self.text.word(b"entry");
        self.text.name(&entry.eref().name());
        self.aliases(entry.alias().into_iter().flat_map(Alias::columns));

        // A view goes by its name, so that a pin can say when its definition no longer fits.
        if let Some(view) = entry.replaced_view() {
            self.reads.push(Read { entry, level });
            self.text.word(b"view");
            self.text.table(view);
            return;
        }
        match entry.kind() {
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

    /// The level whose range table a column refers to, given the level that it is used in.
    fn level_of(&self, var: Var, mut level: usize) -> usize {
        for _ in 0..var.levels_up() {
            level = self.levels[level].parent.expect("the column has a level");
        }
        level
    }

    /// Writes a column by its name, because a restore may give it another number.
    fn column(&mut self, var: Var, level: usize) {
        let level = self.level_of(var, level);
        let entry = self.levels[level].query.entry(var.relid());
        // A whole row or a system column has no name here, and its position wraps past any list.
        let position = (var.number() as usize).wrapping_sub(1);
        // PostgreSQL 18 refers to a grouped expression by a column, where the others repeat it.
        if let Some(grouped) = entry.grouped_expression(position) {
            self.replace_by(grouped, level);
            return;
        }
        self.text.kind("column", var.levels_up());
        self.text.name(&entry.eref().name());
        match entry.eref().columns().nth(position) {
            Some(name) => self.text.name(&name.text()),
            None => self.text.kind("", var.number()),
        }
    }

    /// Writes an expression without its values, its implicit casts, or the length of its IN lists.
    fn expression(&mut self, expr: Expr, level: usize) {
        // The length of a plain list, such as a row of VALUES, does count.
        if expr.tag() != NodeTag::T_List && values::is_value(expr) {
            self.text.word(b"?");
            return;
        }
        if let Some(cast) = values::as_cast(expr) {
            if cast.is_written && !values::may_vanish(expr, cast.operand) {
                self.text.word(b"cast");
                self.text.name(&format_type_be_qualified(expr.type_id()));
                self.text.number(expr.type_modifier());
            }
            self.replace_by(cast.operand, level);
            return;
        }
        if let Some(list) = InList::of(expr) {
            let name = list.name();
            let tests = list.tests.into_iter().map(|test| match test {
                Test::Whole(test) => Step::Node { node: Some(test), level },
                Test::Element { operator, operands } => {
                    Step::Comparison { operator, operands, level }
                }
            });
            self.begin_set(name, tests);
            return;
        }
        headings::write(&mut self.text, expr);
        self.children(expr.children(), level);
    }
}
