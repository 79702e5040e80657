//! What sets an expression's node apart, besides its children.

use super::names::Text;
use crate::pg::nodes::Expr;
use crate::pg::nodes::wrapper::{List, Wrap};
use pgrx::pg_sys::{self, NodeTag::*};

pub fn write(text: &mut Text, expr: Expr) {
    /// # Safety
    /// The node has this type.
    unsafe fn node<'a, T>(expr: Expr) -> &'a T {
        // SAFETY: the caller's promise.
        unsafe { &*expr.as_ptr().cast() }
    }
    // SAFETY: each cast follows the node's tag, and each list holds nodes.
    unsafe {
        let length = |list| List::<Option<Expr>>::wrap(list).len() as i32;
        match expr.tag() {
            T_OpExpr => text.operator(node::<pg_sys::OpExpr>(expr).opno),
            T_ScalarArrayOpExpr => {
                let call = node::<pg_sys::ScalarArrayOpExpr>(expr);
                text.kind("any", call.useOr);
                text.operator(call.opno);
            }
            T_RowCompareExpr => {
                text.word(b"rows");
                text.operator((*(*node::<pg_sys::RowCompareExpr>(expr).opnos).elements).oid_value);
            }
            T_FuncExpr => {
                text.word(b"call");
                text.function(node::<pg_sys::FuncExpr>(expr).funcid);
            }
            T_NamedArgExpr => text.name(node::<pg_sys::NamedArgExpr>(expr).name),
            T_WindowFunc => {
                let call = node::<pg_sys::WindowFunc>(expr);
                text.kind("window", call.winref);
                text.function(call.winfnoid);
                text.number(length(call.args));
            }
            T_Aggref => {
                let call = node::<pg_sys::Aggref>(expr);
                text.kind("aggregate", call.agglevelsup);
                text.function(call.aggfnoid);
                for list in [call.aggdirectargs, call.args, call.aggorder, call.aggdistinct] {
                    text.number(length(list));
                }
            }
            T_TargetEntry => text.kind("argument", node::<pg_sys::TargetEntry>(expr).resjunk),
            T_SortGroupClause => {
                let key = node::<pg_sys::SortGroupClause>(expr);
                text.kind("key", key.tleSortGroupRef);
                text.operator(key.sortop);
                text.number(key.nulls_first);
            }
            T_BoolExpr => text.kind("logic", node::<pg_sys::BoolExpr>(expr).boolop),
            T_SubLink => text.kind("sublink", node::<pg_sys::SubLink>(expr).subLinkType),
            T_Param => text.kind("output", node::<pg_sys::Param>(expr).paramid),
            T_NullTest => text.kind("is null", node::<pg_sys::NullTest>(expr).nulltesttype),
            T_BooleanTest => text.kind("is", node::<pg_sys::BooleanTest>(expr).booltesttype),
            T_MinMaxExpr => text.kind("extreme", node::<pg_sys::MinMaxExpr>(expr).op),
            T_SQLValueFunction => text.kind("current", node::<pg_sys::SQLValueFunction>(expr).op),
            T_CaseExpr => text.kind("case", node::<pg_sys::CaseExpr>(expr).arg.is_null()),
            T_CollateExpr => {
                text.word(b"collate");
                text.name(pg_sys::get_collation_name(node::<pg_sys::CollateExpr>(expr).collOid));
            }
            T_FieldSelect => {
                // A restore closes the gaps that dropped columns have left in the numbers.
                let field = node::<pg_sys::FieldSelect>(expr);
                let table = pg_sys::get_typ_typrelid(pg_sys::exprType(field.arg.cast()));
                text.kind("field", if table == pg_sys::InvalidOid { field.fieldnum } else { 0 });
                text.name(pg_sys::get_attname(table, field.fieldnum, true));
            }
            T_SubscriptingRef => {
                let subscript = node::<pg_sys::SubscriptingRef>(expr);
                for bounds in [subscript.reflowerindexpr, subscript.refupperindexpr] {
                    text.kind("subscripts", length(bounds));
                    List::<Option<Expr>>::wrap(bounds)
                        .for_each(|bound| text.number(bound.is_some()));
                }
            }
            T_XmlExpr => {
                let call = node::<pg_sys::XmlExpr>(expr);
                text.kind("xml", call.op);
                text.name(call.name);
            }
            T_GroupingFunc => text.word(b"grouping"),
            // A tag's number differs between versions, but its name does not.
            other => text.word(format!("{other:?}").as_bytes()),
        }
        text.number(crate::pg::version::json_operation(expr));
    }
}
