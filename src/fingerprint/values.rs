//! What a key leaves out: values, their casts, and the columns that a `*` stands for.

use crate::pg::catalog::lookups::{TypeCategory, get_opname};
use crate::pg::nodes::parse::{Expr, View};
use pgrx::pg_sys::{CoercionForm, NodeTag, ParamKind};

pub struct Cast {
    pub operand: Expr,
    /// The statement spells it out.
    pub is_written: bool,
}

/// Reads an expression as a cast, whichever node the parser has made of it.
pub fn as_cast(expr: Expr) -> Option<Cast> {
    match expr.view() {
        View::FuncExpr(call) => cast_of(call.args().next()?, call.form()),
        View::RelabelType(cast) => cast_of(cast.arg(), cast.form()),
        View::CoerceViaIo(cast) => cast_of(cast.arg(), cast.form()),
        View::ArrayCoerceExpr(cast) => cast_of(cast.arg(), cast.form()),
        View::CoerceToDomain(cast) => cast_of(cast.arg(), cast.form()),
        _ => None,
    }
}

/// `None` if the form says that the node was written as a call.
fn cast_of(operand: Expr, form: CoercionForm::Type) -> Option<Cast> {
    match form {
        CoercionForm::COERCE_EXPLICIT_CAST => Some(Cast { operand, is_written: true }),
        CoercionForm::COERCE_IMPLICIT_CAST => Some(Cast { operand, is_written: false }),
        _ => None,
    }
}

/// Whether it is a constant, or a parameter that the client supplies.
fn is_constant_or_parameter(expr: Expr) -> bool {
    match expr.view() {
        View::Param(parameter) => parameter.kind() == ParamKind::PARAM_EXTERN,
        _ => expr.tag() == NodeTag::T_Const,
    }
}

/// Whether it is a constant or a parameter, or an array, a cast, a field or the negative of such.
pub fn is_value(expr: Expr) -> bool {
    // Most expressions are settled at their first node, and `unseen` then allocates nothing.
    let mut unseen = Vec::new();
    let mut expr = expr;
    loop {
        if let Some(cast) = as_cast(expr) {
            expr = cast.operand;
            continue;
        }
        if matches!(expr.tag(), NodeTag::T_ArrayExpr | NodeTag::T_List | NodeTag::T_FieldSelect) {
            unseen.extend(expr.children());
        } else if let View::OpExpr(call) = expr.view()
            && call.args().len() == 1
            && get_opname(call.opno()) == b"-"
        {
            unseen.extend(call.args());
        } else if !is_constant_or_parameter(expr) {
            return false;
        }

        let Some(next) = unseen.pop() else { return true };
        expr = next;
    }
}

/// Whether another value inside a cast's operand could give that the cast's type already. The parser
/// then leaves no trace of the cast, as in `(n + 5000000000)::bigint`, so a key must leave it out too.
pub fn may_vanish(cast: Expr, operand: Expr) -> bool {
    TypeCategory(cast.type_id()) == TypeCategory(operand.type_id())
        && cast.type_modifier() < 0
        && operand.tree(Expr::children).any(is_constant_or_parameter)
}

/// A `*` in a select list.
#[derive(Clone, Copy)]
pub struct Star {
    /// It is written as `name.*`.
    pub is_qualified: bool,
}

/// The star at this place in a statement's text, if there is one. Only the text can tell, because the
/// parser has replaced it by the columns of the day.
pub fn star_at(text: &[u8], location: i32) -> Option<Star> {
    let start = usize::try_from(location).ok()?;
    let mut rest = text.get(start..)?;
    let mut is_qualified = false;
    while !rest.starts_with(b"*") {
        let after_name = skip_identifier(rest)?;
        let after_dot = after_name.trim_ascii_start().strip_prefix(b".")?;
        rest = after_dot.trim_ascii_start();
        is_qualified = true;
    }
    Some(Star { is_qualified })
}

/// What follows the identifier that `text` begins with. `None` if nothing does.
fn skip_identifier(text: &[u8]) -> Option<&[u8]> {
    let mut is_quoted = false;
    for (position, &byte) in text.iter().enumerate() {
        if byte == b'"' {
            is_quoted = !is_quoted;
            continue;
        }
        let is_in_plain_name =
            byte.is_ascii_alphanumeric() || !byte.is_ascii() || byte == b'_' || byte == b'$';
        if !is_quoted && !is_in_plain_name {
            return Some(&text[position..]);
        }
    }
    None
}
