//! Which filters may run on rows that the query itself might never read.
//!
//! Only built-in functions over plain built-in types pass. Other types can lead to user-defined
//! code, through their operators, casts or constraints, or to locks, as `regclass` does.

use crate::pg::nodes::Expr;
use crate::pg::version::may_execute;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BuiltinOid, Oid};

const TIME_TYPES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];

/// Stable only because printing a value depends on settings.
const PRINTING_FUNCTIONS: [u32; 4] =
    [pg_sys::F_CONCAT, pg_sys::F_CONCAT_WS, pg_sys::F_TEXTANYCAT, pg_sys::F_ANYTEXTCAT];

/// The columns that a filter reads, or `None` if it must not be run.
pub fn columns_if_harmless(filter: Expr) -> Option<Vec<i16>> {
    let mut columns = Vec::new();
    is_harmless(filter, &mut columns).then_some(columns)
}

pub(super) fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstUnpinnedObjectId
}

pub(super) fn is_plain_type(given: Oid) -> bool {
    use BuiltinOid::*;
    let is_listed = |candidate: Oid| {
        TIME_TYPES.contains(&candidate)
            || matches!(
                BuiltinOid::try_from(candidate),
                Ok(BOOLOID
                    | INT2OID
                    | INT4OID
                    | INT8OID
                    | FLOAT4OID
                    | FLOAT8OID
                    | NUMERICOID
                    | TEXTOID
                    | VARCHAROID
                    | BPCHAROID
                    | CHAROID
                    | NAMEOID
                    | BYTEAOID
                    | UUIDOID
                    | JSONOID
                    | JSONBOID
                    | JSONPATHOID
                    | INETOID
                    | CIDROID
                    | MACADDROID
                    | BITOID
                    | VARBITOID
                    | TSVECTOROID
                    | TSQUERYOID
                    | POINTOID
                    | BOXOID
                    | INT4RANGEOID
                    | INT8RANGEOID
                    | NUMRANGEOID
                    | DATERANGEOID
                    | TSRANGEOID
                    | TSTZRANGEOID)
            )
    };
    // SAFETY: these look up the catalogs, and return false or no type for any other.
    is_listed(given)
        || unsafe { pg_sys::type_is_enum(given) || is_listed(pg_sys::get_element_type(given)) }
}

fn is_harmless(expr: Expr, columns: &mut Vec<i16>) -> bool {
    // SAFETY: the node is live, and each cast follows its tag.
    let is_allowed = unsafe {
        match expr.tag() {
            T_List | T_CaseWhen => true,
            T_Var => {
                let var = &*expr.0.cast::<pg_sys::Var>();
                columns.push(var.varattno);
                // Reading a domain's value checks no constraint.
                return var.varattno > 0 && is_plain_type(pg_sys::getBaseType(var.vartype));
            }
            T_FuncExpr => has_plain_call(expr, (*expr.0.cast::<pg_sys::FuncExpr>()).funcid),
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => {
                has_plain_call(expr, pg_sys::get_opcode((*expr.0.cast::<pg_sys::OpExpr>()).opno))
            }
            T_ScalarArrayOpExpr => {
                let operator = (*expr.0.cast::<pg_sys::ScalarArrayOpExpr>()).opno;
                has_plain_call(expr, pg_sys::get_opcode(operator))
            }
            T_SubscriptingRef => {
                (*expr.0.cast::<pg_sys::SubscriptingRef>()).refassgnexpr.is_null()
                    && has_plain_type(expr)
            }
            T_Const | T_BoolExpr | T_RelabelType | T_CoerceViaIO | T_ArrayCoerceExpr
            | T_CaseExpr | T_CaseTestExpr | T_ArrayExpr | T_CoalesceExpr | T_MinMaxExpr
            | T_NullTest | T_BooleanTest | T_SQLValueFunction => has_plain_type(expr),
            _ => false,
        }
    };
    is_allowed && expr.all_children(|child| is_harmless(child, columns))
}

fn result_type(expr: Expr) -> Oid {
    // SAFETY: the node is a live expression.
    unsafe { pg_sys::exprType(expr.0) }
}

fn has_plain_type(expr: Expr) -> bool {
    is_plain_type(result_type(expr))
}

fn has_plain_call(expr: Expr, function: Oid) -> bool {
    if !is_built_in(function) || !has_plain_type(expr) || !may_execute(function) {
        return false;
    }
    // SAFETY: the function exists.
    match unsafe { pg_sys::func_volatile(function) } as u8 {
        pg_sys::PROVOLATILE_IMMUTABLE => true,
        // Other stable functions look into the catalogs, or even run queries.
        pg_sys::PROVOLATILE_STABLE => {
            let is_time = |expr: Expr| TIME_TYPES.contains(&result_type(expr));
            is_time(expr)
                || !expr.all_children(|argument| !is_time(argument))
                || PRINTING_FUNCTIONS.contains(&function.to_u32())
        }
        _ => false,
    }
}
