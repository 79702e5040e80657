//! Which filters may run on rows that the query itself might never read.
//!
//! Only what is listed here passes: some built-in functions and operators, over some built-in types.
//! Anything else might run a user's code, take a lock or send a message, as `to_json` calls a user's
//! cast and `tsquery`'s input complains of stop words.

use crate::pg::catalog::lookups::{
    get_element_type, get_func_name, get_opcode, get_opname, getBaseType, type_is_enum,
};
use crate::pg::nodes::parse::{Expr, FuncExpr, View};
use crate::pg::version::may_execute;
use pgrx::pg_sys::{self, CoercionForm, NodeTag, Oid};

/// The names of the functions that may run, with a space between them. They compute on their arguments
/// alone. At most they read settings, such as the time zone.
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

/// The same for operators.
const OPERATORS: &str = "= <> < <= > >= + - * / % ^ & | # << >> <<= >>= || ~ ~* !~ !~* ~~ ~~* !~~ \
    !~~* ~<~ ~<=~ ~>=~ ~>~ ^@ -> ->> #> #>> ? ?| ?& @> <@ && &< &> -|- @ @? @@ <->";

/// The types that a filter may compute with, beside enums and arrays of these.
const TYPES: &[Oid] = &[
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
    pg_sys::BOOLOID,
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::FLOAT4OID,
    pg_sys::FLOAT8OID,
    pg_sys::NUMERICOID,
    pg_sys::TEXTOID,
    pg_sys::VARCHAROID,
    pg_sys::BPCHAROID,
    pg_sys::CHAROID,
    pg_sys::NAMEOID,
    pg_sys::BYTEAOID,
    pg_sys::UUIDOID,
    pg_sys::JSONOID,
    pg_sys::JSONBOID,
    pg_sys::JSONPATHOID,
    pg_sys::INETOID,
    pg_sys::CIDROID,
    pg_sys::MACADDROID,
    pg_sys::BITOID,
    pg_sys::VARBITOID,
    pg_sys::TSVECTOROID,
    pg_sys::TSQUERYOID,
    pg_sys::POINTOID,
    pg_sys::BOXOID,
    pg_sys::INT4RANGEOID,
    pg_sys::INT8RANGEOID,
    pg_sys::NUMRANGEOID,
    pg_sys::DATERANGEOID,
    pg_sys::TSRANGEOID,
    pg_sys::TSTZRANGEOID,
];

/// The types that no cast may make from text. Their input functions parse a language of their own.
const NOT_READ_FROM_TEXT: [Oid; 3] = [pg_sys::TSQUERYOID, pg_sys::TSVECTOROID, pg_sys::JSONPATHOID];

/// The columns that a filter reads, perhaps with repeats, or `None` if it must not be run.
pub fn columns_if_harmless(filter: Expr) -> Option<Vec<i16>> {
    let mut columns = Vec::new();
    for node in filter.tree(Expr::children) {
        if !is_harmless(node) {
            return None;
        }
        if let Some(var) = node.as_var() {
            columns.push(var.number());
        }
    }
    Some(columns)
}

/// Whether an object is part of the server itself, and cannot be dropped.
pub(super) fn is_pinned(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstUnpinnedObjectId
}

/// Whether it is a listed type, an enum, or an array of a listed type.
pub(super) fn is_plain_type(type_id: Oid) -> bool {
    TYPES.contains(&type_id) || type_is_enum(type_id) || TYPES.contains(&get_element_type(type_id))
}

/// Whether the node is harmless, if its children are.
fn is_harmless(expr: Expr) -> bool {
    // These only hold other nodes, and have no type.
    if matches!(expr.tag(), NodeTag::T_List | NodeTag::T_CaseWhen) {
        return true;
    }
    // A column may be of a domain, since reading a domain's value checks no constraint.
    if let View::Var(var) = expr.view() {
        let is_user_column = var.number() > 0;
        return is_user_column && is_plain_type(getBaseType(expr.type_id()));
    }
    is_plain_operation(expr) && is_plain_type(expr.type_id())
}

/// Whether what the node does is on the list, whatever type it returns.
fn is_plain_operation(expr: Expr) -> bool {
    match expr.view() {
        View::FuncExpr(call) => is_plain_call(call),
        View::OpExpr(call) => is_plain_operator(call.opno()),
        View::DistinctExpr(call) => is_plain_operator(call.opno()),
        View::NullIfExpr(call) => is_plain_operator(call.opno()),
        View::ArrayOpExpr(call) => is_plain_operator(call.opno()),
        View::CoerceViaIo(_) => !NOT_READ_FROM_TEXT.contains(&expr.type_id()),
        View::Subscripting(subscript) => subscript.assigned().is_none(),
        _ => matches!(
            expr.tag(),
            NodeTag::T_Const
                | NodeTag::T_BoolExpr
                | NodeTag::T_RelabelType
                | NodeTag::T_ArrayCoerceExpr
                | NodeTag::T_CaseExpr
                | NodeTag::T_CaseTestExpr
                | NodeTag::T_ArrayExpr
                | NodeTag::T_CoalesceExpr
                | NodeTag::T_MinMaxExpr
                | NodeTag::T_NullTest
                | NodeTag::T_BooleanTest
                | NodeTag::T_SQLValueFunction
        ),
    }
}

/// Whether a name is in [`FUNCTIONS`] or [`OPERATORS`].
fn is_listed(list: &str, name: &[u8]) -> bool {
    list.split(' ').any(|listed| name == listed.as_bytes())
}

/// Whether it calls a built-in function that is a cast, or has a listed name.
fn is_plain_call(call: FuncExpr) -> bool {
    let is_cast = matches!(
        call.form(),
        CoercionForm::COERCE_EXPLICIT_CAST | CoercionForm::COERCE_IMPLICIT_CAST
    );
    let is_allowed = is_cast || is_listed(FUNCTIONS, &get_func_name(call.funcid()));
    is_allowed && is_plain_function(call.funcid())
}

/// Whether an operator has a listed name, and a built-in function behind it.
fn is_plain_operator(operator: Oid) -> bool {
    let function = get_opcode(operator);
    // `text @@` runs the dictionaries of a text search configuration.
    let is_text_search = matches!(function.to_u32(), pg_sys::F_TS_MATCH_TT | pg_sys::F_TS_MATCH_TQ);
    is_listed(OPERATORS, &get_opname(operator)) && !is_text_search && is_plain_function(function)
}

/// Whether a function is compiled into the server, and the current role may call it. Being built in is
/// not enough: one that is written in SQL, and that the planner has not inlined, may look up a user's cast.
fn is_plain_function(function: Oid) -> bool {
    if !is_pinned(function) || !may_execute(function) {
        return false;
    }
    let mut info = pg_sys::FmgrInfo::default();
    // SAFETY: it fills the struct.
    unsafe { pg_sys::fmgr_info(function, &mut info) };
    // `fmgr_info` gives this value, which means "never tracked", only to the server's own code.
    info.fn_stats == pg_sys::TrackFunctionsLevel::TRACK_FUNC_ALL as u8
}
