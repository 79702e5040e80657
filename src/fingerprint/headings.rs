//! What sets an expression's node apart, besides its children.

use crate::fingerprint::names::Text;
use crate::pg::catalog::lookups::{get_attname, get_collation_name, get_typ_typrelid};
use crate::pg::nodes::parse::{Expr, View};
use crate::pg::version;
use pgrx::pg_sys::{InvalidOid, NodeTag};

/// Writes a node's heading in today's format. Values, casts and columns do not come here.
pub fn write(text: &mut Text, expr: Expr) {
    match expr.view() {
        View::OpExpr(call) => text.operator(call.opno()),
        View::ArrayOpExpr(call) => {
            text.kind("any", call.is_any());
            text.operator(call.opno());
        }
        View::RowCompareExpr(call) => {
            text.word(b"rows");
            // All the columns are compared with operators of one name.
            if let Some(first) = call.opnos().next() {
                text.operator(first);
            }
        }
        View::FuncExpr(call) => {
            text.word(b"call");
            text.function(call.funcid());
        }
        View::NamedArgExpr(argument) => text.name(&argument.name()),
        View::WindowFunc(call) => {
            text.kind("window", call.winref());
            text.function(call.winfnoid());
            text.number(call.args().len() as i32);
        }
        View::Aggref(call) => {
            text.kind("aggregate", call.levels_up());
            text.function(call.aggfnoid());
            // The children come in one run, so these lengths say which of them is which.
            for list in [call.direct_args(), call.args(), call.order(), call.distinct()] {
                text.number(list.len() as i32);
            }
        }
        View::TargetEntry(target) => text.kind("argument", target.is_junk()),
        View::SortKey(key) => {
            text.kind("key", key.reference());
            text.operator(key.sortop());
            text.number(key.nulls_first());
        }
        View::Param(parameter) => text.kind("output", parameter.number()),
        View::CaseExpr(case) => text.kind("case", case.arg().is_none()),
        View::CollateExpr(collate) => {
            text.word(b"collate");
            text.name(&get_collation_name(collate.collation()));
        }
        View::FieldSelect(field) => {
            // A restore closes the gaps that dropped columns have left in the numbers.
            let table = get_typ_typrelid(field.arg().type_id());
            // So a field goes by its name, unless its record has no named type to look that up in.
            let number = if table == InvalidOid { field.number() } else { 0 };
            text.kind("field", number);
            text.name(&get_attname(table, field.number(), true));
        }
        View::Subscripting(subscript) => {
            for bounds in [subscript.lower(), subscript.upper()] {
                text.kind("subscripts", bounds.len() as i32);
                for bound in bounds {
                    text.number(bound.is_some());
                }
            }
        }
        View::XmlExpr(call) => {
            text.kind("xml", call.kind());
            text.name(&call.name());
        }
        _ if expr.tag() == NodeTag::T_GroupingFunc => text.word(b"grouping"),
        _ => write_in_any_format(text, expr),
    }
    text.number(version::json_operation(expr));
}

/// Writes the headings that are the same in format 1 and today's.
pub fn write_in_any_format(text: &mut Text, expr: Expr) {
    match expr.view() {
        View::BoolExpr(node) => text.kind("logic", node.kind()),
        View::SubLink(node) => text.kind("sublink", node.kind()),
        View::NullTest(node) => text.kind("is null", node.kind()),
        View::BooleanTest(node) => text.kind("is", node.kind()),
        View::MinMaxExpr(node) => text.kind("extreme", node.kind()),
        View::SqlValue(node) => text.kind("current", node.kind()),
        // A tag's number differs between versions, but its name does not.
        _ => text.word(format!("{:?}", expr.tag()).as_bytes()),
    }
}
