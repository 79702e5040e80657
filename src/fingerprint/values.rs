//! What a key leaves out: values, their casts, and the length of a list of them.

use crate::pg::catalog::lookups::{TypeCategory, get_opname};
use crate::pg::nodes::parse::{Expr, View};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{BoolExprType, CoercionForm, Oid, ParamKind};

pub struct Cast {
    pub operand: Expr,
    /// The statement spells it out.
    pub is_written: bool,
}

pub fn as_cast(expr: Expr) -> Option<Cast> {
    let (operand, form) = match expr.view() {
        View::FuncExpr(call) => (call.args().next()?, call.form()),
        View::RelabelType(cast) => (cast.arg(), cast.form()),
        View::CoerceViaIo(cast) => (cast.arg(), cast.form()),
        View::ArrayCoerceExpr(cast) => (cast.arg(), cast.form()),
        View::CoerceToDomain(cast) => (cast.arg(), cast.form()),
        _ => return None,
    };
    let is_written = form == CoercionForm::COERCE_EXPLICIT_CAST;
    (is_written || form == CoercionForm::COERCE_IMPLICIT_CAST)
        .then_some(Cast { operand, is_written })
}

fn is_constant_or_parameter(expr: Expr) -> bool {
    expr.tag() == T_Const
        || matches!(expr.view(), View::Param(own) if own.kind() == ParamKind::PARAM_EXTERN)
}

/// Whether it is a constant or a parameter, or an array, a cast, a field or the negative of such.
pub fn is_value(expr: Expr) -> bool {
    let (mut next, mut unseen) = (Some(expr), Vec::new());
    while let Some(expr) = next.take().or_else(|| unseen.pop()) {
        match (expr.view(), expr.tag()) {
            _ if let Some(cast) = as_cast(expr) => next = Some(cast.operand),
            (_, T_ArrayExpr | T_List | T_FieldSelect) => unseen.extend(expr.children()),
            (View::OpExpr(call), _)
                if call.args().len() == 1 && get_opname(call.opno()) == b"-" =>
            {
                unseen.extend(call.args())
            }
            _ if is_constant_or_parameter(expr) => {}
            _ => return false,
        }
    }
    true
}

/// Whether another value inside its operand could give that the cast's type already. The parser then
/// leaves no trace of the cast, as in `(n + 5000000000)::bigint`.
pub fn may_vanish(cast: Expr, operand: Expr) -> bool {
    TypeCategory(cast.type_id()) == TypeCategory(operand.type_id())
        && cast.type_modifier() < 0
        && operand.tree(Expr::children).any(is_constant_or_parameter)
}

/// One test of an IN or NOT IN list.
pub enum Test {
    /// A comparison, or one for each column of a row.
    Whole(Expr),
    /// An operator and its operands, from an array.
    Element(Oid, [Expr; 2]),
}

/// The tests of `IN` (true) or `NOT IN` (false), in any of the forms that the parser gives them: a
/// comparison with an array, or a nest of ORs or ANDs that is one level deep for each test.
pub fn as_list(expr: Expr) -> Option<(bool, Vec<Test>)> {
    let is_in = match expr.view() {
        View::ArrayOpExpr(call) => call.is_any(),
        _ => connective(expr)?,
    };
    let compares = |operator| get_opname(operator) == if is_in { &b"="[..] } else { b"<>" };
    let is_comparison =
        |expr: Expr| matches!(expr.view(), View::OpExpr(call) if compares(call.opno()));

    let (mut tests, mut unseen) = (Vec::new(), vec![expr]);
    while let Some(expr) = unseen.pop() {
        match (connective(expr), expr.view()) {
            (Some(is_or), _) if is_or == is_in => unseen.extend(expr.children()),
            (Some(_), _) if expr.children().into_iter().all(is_comparison) => {
                tests.push(Test::Whole(expr))
            }
            _ if is_comparison(expr) => tests.push(Test::Whole(expr)),
            (_, View::ArrayOpExpr(call)) if call.is_any() == is_in && compares(call.opno()) => {
                let [left, mut array] = expr.children()[..] else { return None };
                while let Some(cast) = as_cast(array).filter(|cast| !cast.is_written) {
                    array = cast.operand;
                }
                let test = |right| Test::Element(call.opno(), [left, right]);
                match array.view() {
                    _ if is_value(array) => tests.push(test(array)),
                    View::ArrayExpr(array) => tests.extend(array.elements().map(test)),
                    _ => return None,
                }
            }
            _ => return None,
        }
    }
    Some((is_in, tests))
}

/// True for OR, and false for AND.
pub fn connective(expr: Expr) -> Option<bool> {
    let View::BoolExpr(logic) = expr.view() else { return None };
    (logic.kind() != BoolExprType::NOT_EXPR).then(|| logic.kind() == BoolExprType::OR_EXPR)
}

/// Whether the text at this place is `*` (false) or `name.*` (true). Only the text can tell: the parser
/// has replaced it by the columns of the day.
pub fn star_at(text: &[u8], location: i32) -> Option<bool> {
    let mut rest = text.get(usize::try_from(location).ok()?..)?;
    let mut is_qualified = false;
    while !rest.starts_with(b"*") {
        let mut is_quoted = false;
        let length = rest.iter().position(|&byte| {
            is_quoted ^= byte == b'"';
            !(is_quoted
                || byte.is_ascii_alphanumeric()
                || !byte.is_ascii()
                || b"_$\"".contains(&byte))
        })?;
        rest = rest[length..].trim_ascii_start().strip_prefix(b".")?.trim_ascii_start();
        is_qualified = true;
    }
    Some(is_qualified)
}
