//! The key of a pin in format 1, which version 0.2.0 stored. What it writes must never change.
//!
//! It is kept only so that such pins are still found. It resembles `writer`, but shares little code
//! with it on purpose: a mend there must not reach the keys here.

use crate::fingerprint::headings::write_in_any_format;
use crate::fingerprint::lists::{Connective, connective};
use crate::fingerprint::names::Text;
use crate::fingerprint::values::as_cast;
use crate::pg::catalog::lookups::{format_type_be, get_opname};
use crate::pg::nodes::parse::{Expr, Query, SortKey, TableFunc, TargetEntry, Var, View};
use crate::pg::nodes::wrapper::List;
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys::{CmdType, NodeTag, RTEKind};

/// What `Text::word` writes for a value.
const WRITTEN_VALUE: &[u8] = b"?\0";

impl Query {
    /// Computes the statement's key in format 1. The query must have been rewritten but not planned.
    pub fn fingerprint_v1(self) -> u128 {
        let mut writer = Writer::default();
        writer.query(self);
        writer.text.key()
    }
}

/// Writes a statement in a canonical form.
#[derive(Default)]
struct Writer {
    text: Text,
    /// The queries around the node at hand, the outermost first.
    levels: Vec<Query>,
}

impl Writer {
    /// Writes a query's clauses, and all that is in them.
    fn query(&mut self, query: Query) {
        self.levels.push(query);
        self.text.kind("query", query.command());
        for cte in query.ctes() {
            self.text.name(&cte.name());
            self.text.number(cte.materialized());
            self.node(cte.query().node());
        }
        if query.result_relation() > 0 {
            self.entry(query.result_relation());
        }
        for item in query.join_tree().items() {
            self.node(item);
        }
        if let Some(operations) = query.set_operations() {
            self.node(operations);
        }
        self.text.word(b"where");
        self.optional(query.condition());
        self.targets(query.targets(), query.command() != CmdType::CMD_SELECT);
        self.targets(query.returning(), false);

        self.text.word(b"group");
        self.sort_keys(query.grouping(), query);
        self.text.word(b"distinct");
        // A plain DISTINCT lists every column, however many `*` stands for.
        if query.has_distinct_on() {
            self.sort_keys(query.distinct(), query);
        } else {
            self.text.number(query.distinct().is_empty());
        }
        self.text.word(b"order");
        self.sort_keys(query.order(), query);
        for set in query.grouping_sets() {
            self.text.number(set.kind());
        }
        for window in query.windows() {
            self.text.number(window.frame());
            self.sort_keys(window.partitioning(), query);
            self.sort_keys(window.order(), query);
        }
        for part in [query.having(), query.limit(), query.offset(), query.on_conflict()] {
            self.optional(part);
        }
        for action in query.merge_actions() {
            self.text.number(action.command());
            self.optional(action.condition());
            self.targets(action.targets(), true);
        }
        for mark in query.row_marks() {
            self.text.number(mark.strength());
        }
        self.text.word(b"end");
        self.levels.pop();
    }

    /// Writes a select list, or with `are_assignments` the columns that a statement sets.
    fn targets(&mut self, targets: List<TargetEntry>, are_assignments: bool) {
        self.text.word(b"targets");
        let targets: Vec<TargetEntry> = targets.filter(|target| !target.is_junk()).collect();

        // The columns of a `*` have one place in the text. A new column must not change the key.
        let are_of_one_star = |a: &TargetEntry, b: &TargetEntry| {
            let location = a.expr().location();
            !are_assignments && location >= 0 && location == b.expr().location()
        };
        let relation = |target: &TargetEntry| target.expr().as_var().map(Var::relid);
        for run in targets.chunk_by(are_of_one_star) {
            if are_assignments {
                self.text.name(&run[0].name());
            }
            self.text.number(run.len() > 1);
            // The first column of each relation tells `*` from `a.*`.
            for columns in run.chunk_by(|a, b| relation(a) == relation(b)) {
                self.node(columns[0].expr());
            }
        }
    }

    fn sort_keys(&mut self, keys: List<SortKey>, query: Query) {
        for key in keys {
            self.optional(query.sorted_by(key.reference()));
            self.text.name(&get_opname(key.sortop()));
            self.text.number(key.nulls_first());
        }
        self.text.word(b")");
    }

    /// Writes an entry of the innermost query's range table.
    fn entry(&mut self, relid: usize) {
        let entry = self.levels[self.levels.len() - 1].entry(relid);
        self.text.name(&entry.eref().name());
        // A view goes by its name, so that a pin can say when its definition no longer fits.
        if let Some(view) = entry.replaced_view() {
            self.text.table(view);
            return;
        }
        match entry.kind() {
            RTEKind::RTE_RELATION => {
                self.text.table(entry.table());
                self.text.number(entry.has_children());
                self.text.number(entry.sample().is_none());
            }
            RTEKind::RTE_SUBQUERY => self.optional(entry.subquery().map(Query::node)),
            RTEKind::RTE_FUNCTION => {
                for function in entry.functions() {
                    self.node(function.call());
                }
            }
            RTEKind::RTE_TABLEFUNC => {
                self.optional(entry.table_function().and_then(TableFunc::document))
            }
            RTEKind::RTE_CTE => self.text.name(&entry.cte_name()),
            _ => self.text.word(b"values"),
        }
    }

    fn optional(&mut self, node: Option<Expr>) {
        match node {
            Some(node) => self.node(node),
            None => self.text.word(b"none"),
        }
    }

    /// Writes a column by its name, or by its number if it is a whole row or a system column.
    fn column(&mut self, var: Var) {
        let level = self.levels.len() - 1 - var.levels_up() as usize;
        let entry = self.levels[level].entry(var.relid());
        let position = (var.number() as usize).wrapping_sub(1);
        if let Some(grouped) = entry.grouped_expression(position) {
            // PostgreSQL 18 refers to a grouped expression by a column. That expression belongs to the
            // column's level, so the levels inside it are set aside meanwhile.
            let inner_levels = self.levels.split_off(level + 1);
            self.node(grouped);
            self.levels.extend(inner_levels);
            return;
        }
        self.text.number(level as i32);
        self.text.name(&entry.eref().name());
        match entry.eref().columns().nth(position) {
            Some(name) => self.text.name(&name.text()),
            None => self.text.number(var.number()),
        }
    }

    /// Writes any node, with its children.
    fn node(&mut self, node: Expr) {
        check_stack_depth();
        if let Some(cast) = as_cast(node) {
            let start = self.text.bytes.len();
            self.node(cast.operand);
            // The cast of a value is left out with that value.
            if cast.is_written && self.text.bytes[start..] != *WRITTEN_VALUE {
                self.text.name(&format_type_be(node.type_id()));
            }
            return;
        }
        match node.view() {
            View::Query(query) => self.query(query),
            View::RangeTblRef(item) => self.entry(item.relid()),
            View::JoinExpr(join) => {
                self.text.kind("join", join.kind());
                self.node(join.larg());
                self.node(join.rarg());
                self.optional(join.quals());
            }
            View::SetOperation(operation) => {
                let name = if operation.all() { "set all" } else { "set" };
                self.text.kind(name, operation.kind());
                self.node(operation.larg());
                self.node(operation.rarg());
            }
            View::Var(var) => self.column(var),
            View::Const(_) | View::Param(_) => self.text.word(b"?"),
            View::ArrayExpr(_) if is_value(node) => self.text.word(b"?"),
            View::BoolExpr(logic) if connective(node) == Some(Connective::Or) => {
                self.alternatives(logic.args())
            }
            _ => {
                self.heading(node);
                for child in node.children() {
                    self.node(child);
                }
                self.text.word(b")");
            }
        }
    }

    /// An IN list of rows becomes an OR, so alternatives that differ only in values count once.
    fn alternatives(&mut self, alternatives: List<Expr>) {
        let start = self.text.bytes.len();
        let mut distinct: Vec<Vec<u8>> = Vec::new();
        for alternative in alternatives {
            self.node(alternative);
            distinct.push(self.text.bytes.split_off(start));
        }
        distinct.dedup();
        if distinct.len() > 1 {
            self.text.kind("or", distinct.len() as i32);
        }
        self.text.bytes.extend(distinct.concat());
    }

    /// What sets a node apart, besides its children.
    fn heading(&mut self, expr: Expr) {
        let text = &mut self.text;
        match expr.view() {
            View::OpExpr(call) => text.name(&get_opname(call.opno())),
            View::ArrayOpExpr(call) => {
                let name = get_opname(call.opno());
                text.name(&name);
                // `IN (1)` is analysed as `= 1`, and `NOT IN (1)` as `<> 1`.
                let is_in_list = if call.is_any() { name == b"=" } else { name == b"<>" };
                if !is_in_list {
                    text.word(if call.is_any() { b"any" } else { b"all" });
                }
            }
            View::FuncExpr(call) => text.function(call.funcid()),
            View::WindowFunc(call) => text.function(call.winfnoid()),
            View::Aggref(call) => text.function(call.aggfnoid()),
            View::FieldSelect(field) => text.kind("field", field.number()),
            View::RowCompareExpr(call) => {
                if let Some(first) = call.opnos().next() {
                    text.name(&get_opname(first));
                }
            }
            _ => write_in_any_format(text, expr),
        }
    }
}

/// Whether the expression is a constant, a parameter, or an array or a cast of such.
fn is_value(expr: Expr) -> bool {
    check_stack_depth();
    match expr.tag() {
        NodeTag::T_Const | NodeTag::T_Param => true,
        NodeTag::T_ArrayExpr | NodeTag::T_List => expr.children().into_iter().all(is_value),
        _ => as_cast(expr).is_some_and(|cast| is_value(cast.operand)),
    }
}
