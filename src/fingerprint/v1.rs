//! The key of a pin in format 1, which version 0.2.0 stored. What it writes must never change.

use crate::fingerprint::headings::write_in_any_format;
use crate::fingerprint::names::Text;
use crate::fingerprint::values::{as_cast, connective};
use crate::pg::catalog::lookups::{format_type_be, get_opname};
use crate::pg::nodes::parse::{Expr, Query, SortKey, TableFunc, TargetEntry, Var, View};
use crate::pg::nodes::wrapper::List;
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{CmdType, RTEKind};
use xxhash_rust::xxh3::xxh3_128;

impl Query {
    /// The query has been rewritten but not yet planned.
    pub fn fingerprint_v1(self) -> u128 {
        let mut writer = Writer::default();
        writer.query(self);
        xxh3_128(&writer.text.0)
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
        query.join_tree().items().chain(query.set_operations()).for_each(|item| self.node(item));
        self.text.word(b"where");
        self.optional(query.condition());
        self.targets(query.targets(), query.command() != CmdType::CMD_SELECT);
        self.targets(query.returning(), false);

        self.text.word(b"group");
        self.sort_keys(query.grouping(), query);
        self.text.word(b"distinct");
        // A plain DISTINCT lists every column, however many `*` stands for.
        match query.has_distinct_on() {
            true => self.sort_keys(query.distinct(), query),
            false => self.text.number(query.distinct().is_empty()),
        }
        self.text.word(b"order");
        self.sort_keys(query.order(), query);
        query.grouping_sets().for_each(|set| self.text.number(set.kind()));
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
        query.row_marks().for_each(|mark| self.text.number(mark.strength()));
        self.text.word(b"end");
        self.levels.pop();
    }

    fn targets(&mut self, targets: List<TargetEntry>, has_columns: bool) {
        self.text.word(b"targets");
        let targets: Vec<_> = targets.filter(|target| !target.is_junk()).collect();
        let place = |target: &TargetEntry| target.expr().location();
        let relation = |target: &TargetEntry| target.expr().as_var().map(Var::relid);
        // The columns of a `*` have one place in the text. A new column must not change the key.
        for run in targets.chunk_by(|a, b| !has_columns && place(a) >= 0 && place(a) == place(b)) {
            if has_columns {
                self.text.name(&run[0].name());
            }
            self.text.number(run.len() > 1);
            // The first column of each relation tells `*` from `a.*`.
            run.chunk_by(|a, b| relation(a) == relation(b))
                .for_each(|own| self.node(own[0].expr()));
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

    fn entry(&mut self, relid: usize) {
        let entry = self.levels[self.levels.len() - 1].entry(relid);
        self.text.name(&entry.eref().name());
        match entry.kind() {
            // A view goes by its name, so that a pin can say when its definition no longer fits.
            _ if let Some(view) = entry.replaced_view() => self.text.table(view),
            RTEKind::RTE_RELATION => {
                self.text.table(entry.table());
                self.text.number(entry.has_children());
                self.text.number(entry.sample().is_none());
            }
            RTEKind::RTE_SUBQUERY => self.optional(entry.subquery().map(Query::node)),
            RTEKind::RTE_FUNCTION => entry.functions().for_each(|own| self.node(own.call())),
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

    fn column(&mut self, var: Var) {
        let level = self.levels.len() - 1 - var.levels_up() as usize;
        let entry = self.levels[level].entry(var.relid());
        let position = (var.number() as usize).wrapping_sub(1);
        if let Some(grouped) = entry.grouped_expression(position) {
            let inner = self.levels.split_off(level + 1);
            self.node(grouped);
            return self.levels.extend(inner);
        }
        self.text.number(level as i32);
        self.text.name(&entry.eref().name());
        match entry.eref().columns().nth(position) {
            Some(name) => self.text.name(&name.text()),
            None => self.text.number(var.number()),
        }
    }

    fn node(&mut self, node: Expr) {
        check_stack_depth();
        match node.view() {
            _ if let Some(cast) = as_cast(node) => {
                let start = self.text.0.len();
                self.node(cast.operand);
                if cast.is_written && self.text.0[start..] != *b"?\0" {
                    self.text.name(&format_type_be(node.type_id()));
                }
            }
            View::Query(query) => self.query(query),
            View::RangeTblRef(item) => self.entry(item.relid()),
            View::JoinExpr(join) => {
                self.text.kind("join", join.kind());
                [join.larg(), join.rarg()].into_iter().for_each(|side| self.node(side));
                self.optional(join.quals());
            }
            View::SetOperation(operation) => {
                self.text.kind(if operation.all() { "set all" } else { "set" }, operation.kind());
                [operation.larg(), operation.rarg()].into_iter().for_each(|side| self.node(side));
            }
            View::Var(var) => self.column(var),
            View::Const(_) | View::Param(_) => self.text.word(b"?"),
            View::ArrayExpr(_) if is_value(node) => self.text.word(b"?"),
            View::BoolExpr(or) if connective(node) == Some(true) => self.alternatives(or.args()),
            _ => {
                self.heading(node);
                node.children().into_iter().for_each(|child| self.node(child));
                self.text.word(b")");
            }
        }
    }

    /// An IN list of rows becomes an OR, so alternatives that differ only in values count once.
    fn alternatives(&mut self, alternatives: List<Expr>) {
        let start = self.text.0.len();
        let mut distinct: Vec<Vec<u8>> = Vec::new();
        for alternative in alternatives {
            self.node(alternative);
            distinct.push(self.text.0.split_off(start));
        }
        distinct.dedup();
        if distinct.len() > 1 {
            self.text.kind("or", distinct.len() as i32);
        }
        self.text.0.extend(distinct.concat());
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
                match (call.is_any(), &name[..]) {
                    (true, b"=") | (false, b"<>") => {}
                    (is_any, _) => text.word(if is_any { b"any" } else { b"all" }),
                }
            }
            View::FuncExpr(call) => text.function(call.funcid()),
            View::WindowFunc(call) => text.function(call.winfnoid()),
            View::Aggref(call) => text.function(call.aggfnoid()),
            View::FieldSelect(field) => text.kind("field", field.number()),
            View::RowCompareExpr(call) => {
                call.opnos().take(1).for_each(|own| text.name(&get_opname(own)))
            }
            _ => write_in_any_format(text, expr),
        }
    }
}

/// Whether the expression is a constant, a parameter, or an array or a cast of such.
fn is_value(expr: Expr) -> bool {
    check_stack_depth();
    match expr.tag() {
        T_Const | T_Param => true,
        T_ArrayExpr | T_List => expr.children().into_iter().all(is_value),
        _ => as_cast(expr).is_some_and(|cast| is_value(cast.operand)),
    }
}
