//! The keys by which a pin on a view or a function is found for every statement that reads it.
//!
//! Such a pin is made with `SELECT * FROM` the view or function. Its key holds only that name.

use crate::fingerprint::names::Text;
use crate::fingerprint::values;
use crate::pg::catalog::lookups::{format_procedure_qualified, is_built_in};
use crate::pg::nodes::parse::{Expr, Query, RangeEntry, View};
use crate::pg::nodes::wrapper::only;
use pgrx::pg_sys::{CmdType, NodeTag, Oid};

/// The key for all readers of an entry. `None` unless it is a view, or a user's function.
pub fn key_of_readers(entry: RangeEntry) -> Option<u128> {
    let mut text = Text::default();
    if let Some(view) = entry.replaced_view() {
        text.word(b"readers of view");
        text.table(view);
    } else {
        let function = user_function(entry)?;
        text.word(b"readers of function");
        text.name(&format_procedure_qualified(function));
    }
    Some(text.key())
}

/// The query that a view stands for, or the body of a user's function if it can be inlined.
pub fn definition_of(entry: RangeEntry) -> Option<Query> {
    if let Some(subquery) = entry.subquery() {
        return Some(subquery);
    }
    if user_function(entry).is_some() { entry.inlined() } else { None }
}

/// The one function that an entry calls, unless it is built in.
fn user_function(entry: RangeEntry) -> Option<Oid> {
    let function = entry.only_call()?.funcid();
    if is_built_in(function) { None } else { Some(function) }
}

/// The entry that a statement reads, if it is no more than `SELECT * FROM entry` or `TABLE entry`.
/// `source` is the statement's text.
pub fn only_entry_read(query: Query, source: &[u8]) -> Option<RangeEntry> {
    let only_item = only(query.join_tree().items())?;
    let View::RangeTblRef(item) = only_item.view() else { return None };
    if query.command() != CmdType::CMD_SELECT || has_other_clauses(query) {
        return None;
    }
    if query.targets().is_empty() {
        return None;
    }
    if !query.targets().all(|target| comes_from_star(target.expr(), source)) {
        return None;
    }
    Some(query.entry(item.relid()))
}

/// Whether a SELECT has WITH, WHERE, GROUP BY, DISTINCT, ORDER BY, LIMIT, OFFSET or a locking clause.
fn has_other_clauses(query: Query) -> bool {
    !query.ctes().is_empty()
        || query.join_tree().quals().is_some()
        || !query.grouping().is_empty()
        || !query.grouping_sets().is_empty()
        || !query.distinct().is_empty()
        || !query.order().is_empty()
        || query.limit().is_some()
        || query.offset().is_some()
        || !query.row_marks().is_empty()
}

/// Whether a result column was written as `*`. Those of `TABLE entry` have no place in the text.
fn comes_from_star(expr: Expr, source: &[u8]) -> bool {
    expr.tag() == NodeTag::T_Var
        && (expr.location() < 0 || values::star_at(source, expr.location()).is_some())
}
