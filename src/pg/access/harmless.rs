//! Which filters may run on rows that the query itself might never read.
//!
//! Only what is listed here passes: some built-in functions and operators, over some built-in types.
//! Anything else might run a user's code, take a lock or send a message, as `to_json` calls a user's
//! cast and `tsquery`'s input complains of stop words.

use crate::pg::nodes::Expr;
use crate::pg::utils::host::has_stack_room;
use crate::pg::version::may_execute;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BuiltinOid, Oid};
use std::ffi::{CStr, c_char};

const TIME_TYPES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];

/// They compute on their arguments alone. At most they read settings, such as the time zone.
const FUNCTIONS: &str = "abs age array_length array_position array_to_string ascii bit_length btrim \
    cardinality ceil ceiling char_length character_length chr concat concat_ws date date_bin \
    date_part date_trunc decode div encode extract floor host initcap is_normalized isempty isfinite \
    json_array_length json_extract_path json_extract_path_text json_typeof jsonb_array_length \
    jsonb_exists jsonb_extract_path jsonb_extract_path_text jsonb_typeof left length like_escape ln \
    log lower lower_inf lpad ltrim make_date make_interval md5 mod now num_nonnulls num_nulls \
    octet_length overlaps position power regexp_like regexp_replace repeat replace reverse right round \
    rpad rtrim sign similar_to_escape split_part sqrt starts_with string_to_array strpos substr \
    substring timezone to_char to_date to_timestamp translate trunc upper upper_inf \
    daterange int4range int8range numrange tsrange tstzrange";
const OPERATORS: &str = "= <> < <= > >= + - * / % ^ & | # << >> <<= >>= || ~ ~* !~ !~* ~~ ~~* !~~ \
    !~~* ~<~ ~<=~ ~>=~ ~>~ ^@ -> ->> #> #>> ? ?| ?& @> <@ && &< &> -|- @ @? @@ <->";
/// Their input functions parse a language of their own.
const NOT_READ_FROM_TEXT: [Oid; 3] = [pg_sys::TSQUERYOID, pg_sys::TSVECTOROID, pg_sys::JSONPATHOID];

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
            T_FuncExpr => {
                let call = &*expr.0.cast::<pg_sys::FuncExpr>();
                let is_cast = matches!(
                    call.funcformat,
                    pg_sys::CoercionForm::COERCE_EXPLICIT_CAST
                        | pg_sys::CoercionForm::COERCE_IMPLICIT_CAST
                );
                (is_cast || is_listed(FUNCTIONS, pg_sys::get_func_name(call.funcid)))
                    && is_plain_call(expr, call.funcid)
            }
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => {
                is_plain_operator(expr, (*expr.0.cast::<pg_sys::OpExpr>()).opno)
            }
            T_ScalarArrayOpExpr => {
                is_plain_operator(expr, (*expr.0.cast::<pg_sys::ScalarArrayOpExpr>()).opno)
            }
            T_CoerceViaIO => {
                has_plain_type(expr) && !NOT_READ_FROM_TEXT.contains(&result_type(expr))
            }
            T_SubscriptingRef => {
                (*expr.0.cast::<pg_sys::SubscriptingRef>()).refassgnexpr.is_null()
                    && has_plain_type(expr)
            }
            T_Const | T_BoolExpr | T_RelabelType | T_ArrayCoerceExpr | T_CaseExpr
            | T_CaseTestExpr | T_ArrayExpr | T_CoalesceExpr | T_MinMaxExpr | T_NullTest
            | T_BooleanTest | T_SQLValueFunction => has_plain_type(expr),
            _ => false,
        }
    };
    is_allowed && has_stack_room() && expr.all_children(|child| is_harmless(child, columns))
}

fn result_type(expr: Expr) -> Oid {
    // SAFETY: the node is a live expression.
    unsafe { pg_sys::exprType(expr.0) }
}

fn has_plain_type(expr: Expr) -> bool {
    is_plain_type(result_type(expr))
}

/// # Safety
/// The name is null or a string.
unsafe fn is_listed(list: &str, name: *const c_char) -> bool {
    // SAFETY: the caller's promise.
    let is_it = |listed: &str| unsafe { CStr::from_ptr(name) }.to_bytes() == listed.as_bytes();
    !name.is_null() && list.split(' ').any(is_it)
}

fn is_plain_operator(expr: Expr, operator: Oid) -> bool {
    // SAFETY: the operator exists.
    unsafe {
        let function = pg_sys::get_opcode(operator);
        // `text @@` runs the dictionaries of a text search configuration.
        let is_text_search =
            matches!(function.to_u32(), pg_sys::F_TS_MATCH_TT | pg_sys::F_TS_MATCH_TQ);
        is_listed(OPERATORS, pg_sys::get_opname(operator))
            && !is_text_search
            && is_plain_call(expr, function)
    }
}

/// A built-in function in SQL that the planner has not inlined may look up a user's cast.
fn is_plain_call(expr: Expr, function: Oid) -> bool {
    is_built_in(function) && has_plain_type(expr) && may_execute(function) && {
        // SAFETY: the function exists, and `fmgr_info` fills the struct. It marks only
        // functions in the server's own code as never tracked.
        unsafe {
            let mut info = pg_sys::FmgrInfo::default();
            pg_sys::fmgr_info(function, &mut info);
            info.fn_stats == pg_sys::TrackFunctionsLevel::TRACK_FUNC_ALL as u8
        }
    }
}
