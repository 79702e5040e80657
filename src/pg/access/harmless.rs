//! Which filters may run on rows that the query itself might never read.
//!
//! Only what is listed here passes: some built-in functions and operators, over some built-in types.
//! Anything else might run a user's code, take a lock or send a message, as `to_json` calls a user's
//! cast and `tsquery`'s input complains of stop words.

use crate::pg::catalog::lookups::{
    get_element_type, get_func_name, get_opcode, get_opname, getBaseType, type_is_enum,
};
use crate::pg::nodes::parse::{Expr, Var, View};
use crate::pg::version::may_execute;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BuiltinOid, Oid};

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
    for node in filter.tree(Expr::children) {
        is_harmless(node).then_some(())?;
        columns.extend(node.as_var().map(Var::number));
    }
    Some(columns)
}

/// Whether it is part of the server itself, and cannot be dropped.
pub(super) fn is_pinned(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstUnpinnedObjectId
}

pub(super) fn is_plain_type(given: Oid) -> bool {
    is_listed_type(given) || type_is_enum(given) || is_listed_type(get_element_type(given))
}

fn is_listed_type(given: Oid) -> bool {
    use BuiltinOid::*;
    matches! { BuiltinOid::try_from(given), Ok(
        DATEOID | TIMEOID | TIMETZOID | TIMESTAMPOID | TIMESTAMPTZOID | INTERVALOID | BOOLOID
        | INT2OID | INT4OID | INT8OID | FLOAT4OID | FLOAT8OID | NUMERICOID | TEXTOID | VARCHAROID
        | BPCHAROID | CHAROID | NAMEOID | BYTEAOID | UUIDOID | JSONOID | JSONBOID | JSONPATHOID
        | INETOID | CIDROID | MACADDROID | BITOID | VARBITOID | TSVECTOROID | TSQUERYOID
        | POINTOID | BOXOID | INT4RANGEOID | INT8RANGEOID | NUMRANGEOID | DATERANGEOID
        | TSRANGEOID | TSTZRANGEOID
    ) }
}

/// Whether the node is harmless, if its children are.
fn is_harmless(expr: Expr) -> bool {
    use pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
    let is_allowed = match expr.view() {
        // Reading a domain's value checks no constraint.
        View::Var(var) => return var.number() > 0 && is_plain_type(getBaseType(expr.type_id())),
        View::FuncExpr(call) => {
            let is_cast = matches!(call.form(), COERCE_EXPLICIT_CAST | COERCE_IMPLICIT_CAST);
            (is_cast || is_listed(FUNCTIONS, &get_func_name(call.funcid())))
                && is_plain_function(call.funcid())
        }
        View::OpExpr(call) => is_plain_operator(call.opno()),
        View::DistinctExpr(call) => is_plain_operator(call.opno()),
        View::NullIfExpr(call) => is_plain_operator(call.opno()),
        View::ArrayOpExpr(call) => is_plain_operator(call.opno()),
        View::CoerceViaIo(_) => !NOT_READ_FROM_TEXT.contains(&expr.type_id()),
        View::Subscripting(subscript) => subscript.assigned().is_none(),
        _ => match expr.tag() {
            T_List | T_CaseWhen => return true,
            T_Const | T_BoolExpr | T_RelabelType | T_ArrayCoerceExpr | T_CaseExpr
            | T_CaseTestExpr | T_ArrayExpr | T_CoalesceExpr | T_MinMaxExpr | T_NullTest
            | T_BooleanTest | T_SQLValueFunction => true,
            _ => false,
        },
    };
    is_allowed && is_plain_type(expr.type_id())
}

fn is_listed(list: &str, name: &[u8]) -> bool {
    list.split(' ').any(|listed| name == listed.as_bytes())
}

fn is_plain_operator(operator: Oid) -> bool {
    let function = get_opcode(operator);
    // `text @@` runs the dictionaries of a text search configuration.
    let is_text_search = matches!(function.to_u32(), pg_sys::F_TS_MATCH_TT | pg_sys::F_TS_MATCH_TQ);
    is_listed(OPERATORS, &get_opname(operator)) && !is_text_search && is_plain_function(function)
}

/// A built-in function in SQL that the planner has not inlined may look up a user's cast.
fn is_plain_function(function: Oid) -> bool {
    let mut info = pg_sys::FmgrInfo::default();
    is_pinned(function) && may_execute(function) && {
        // SAFETY: it fills the struct, and marks only functions in the server's own code as never tracked.
        unsafe { pg_sys::fmgr_info(function, &mut info) };
        info.fn_stats == pg_sys::TrackFunctionsLevel::TRACK_FUNC_ALL as u8
    }
}
