//! What a key leaves out: values, their casts, and the length of a list of them.

use crate::pg::nodes::Expr;
use crate::pg::nodes::wrapper::{List, Wrap};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BoolExprType, CoercionForm, Oid};
use std::ffi::CStr;

pub struct Cast {
    pub operand: Expr,
    /// The statement spells it out.
    pub is_written: bool,
}

pub fn as_cast(expr: Expr) -> Option<Cast> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let (operand, form) = match expr.tag() {
            T_FuncExpr => {
                let call = &*expr.as_ptr().cast::<pg_sys::FuncExpr>();
                (List::<Expr>::wrap(call.args).next()?.as_ptr().cast(), call.funcformat)
            }
            T_RelabelType => {
                let cast = &*expr.as_ptr().cast::<pg_sys::RelabelType>();
                (cast.arg, cast.relabelformat)
            }
            T_CoerceViaIO => {
                let cast = &*expr.as_ptr().cast::<pg_sys::CoerceViaIO>();
                (cast.arg, cast.coerceformat)
            }
            T_ArrayCoerceExpr => {
                let cast = &*expr.as_ptr().cast::<pg_sys::ArrayCoerceExpr>();
                (cast.arg, cast.coerceformat)
            }
            T_CoerceToDomain => {
                let cast = &*expr.as_ptr().cast::<pg_sys::CoerceToDomain>();
                (cast.arg, cast.coercionformat)
            }
            _ => return None,
        };
        let is_written = form == CoercionForm::COERCE_EXPLICIT_CAST;
        (is_written || form == CoercionForm::COERCE_IMPLICIT_CAST)
            .then(|| Cast { operand: Expr::wrap(operand), is_written })
    }
}

fn is_constant_or_parameter(expr: Expr) -> bool {
    // SAFETY: the cast follows the tag.
    let kind = || unsafe { (*expr.as_ptr().cast::<pg_sys::Param>()).paramkind };
    expr.tag() == T_Const || (expr.tag() == T_Param && kind() == pg_sys::ParamKind::PARAM_EXTERN)
}

fn is_named(operator: Oid, name: &CStr) -> bool {
    // SAFETY: the lookup returns null or a string.
    unsafe { pg_sys::get_opname(operator).as_ref().is_some_and(|own| CStr::from_ptr(own) == name) }
}

/// Whether it is a constant or a parameter, or an array, a cast, a field or the negative of such.
pub fn is_value(expr: Expr) -> bool {
    let (mut next, mut unseen) = (Some(expr), Vec::new());
    while let Some(expr) = next.take().or_else(|| unseen.pop()) {
        if let Some(cast) = as_cast(expr) {
            next = Some(cast.operand);
            continue;
        }
        // SAFETY: the cast follows the tag.
        let is_minus = || unsafe {
            let call = &*expr.as_ptr().cast::<pg_sys::OpExpr>();
            (*call.args).length == 1 && is_named(call.opno, c"-")
        };
        match expr.tag() {
            T_ArrayExpr | T_List | T_FieldSelect => unseen.extend(expr.children()),
            T_OpExpr if is_minus() => unseen.extend(expr.children()),
            _ if is_constant_or_parameter(expr) => {}
            _ => return false,
        }
    }
    true
}

/// Whether another value inside its operand could give that the cast's type already. The parser then
/// leaves no trace of the cast, as in `(n + 5000000000)::bigint`.
pub fn may_vanish(cast: Expr, operand: Expr) -> bool {
    // SAFETY: both are live expressions.
    let is_within_a_category = unsafe {
        let category = |expr: Expr| pg_sys::TypeCategory(pg_sys::exprType(expr.as_ptr()));
        category(cast) == category(operand) && pg_sys::exprTypmod(cast.as_ptr()) < 0
    };
    let mut unseen = vec![operand];
    while let Some(expr) = unseen.pop().filter(|_| is_within_a_category) {
        if is_constant_or_parameter(expr) {
            return true;
        }
        unseen.extend(expr.children());
    }
    false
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
    // SAFETY: each cast follows the node's tag.
    let is_in = unsafe {
        match expr.tag() {
            T_ScalarArrayOpExpr => (*expr.as_ptr().cast::<pg_sys::ScalarArrayOpExpr>()).useOr,
            _ => connective(expr)?,
        }
    };
    let name = if is_in { c"=" } else { c"<>" };
    let is_comparison = |expr: Expr| {
        // SAFETY: the cast follows the tag.
        expr.tag() == T_OpExpr
            && is_named(unsafe { (*expr.as_ptr().cast::<pg_sys::OpExpr>()).opno }, name)
    };

    let (mut tests, mut unseen) = (Vec::new(), vec![expr]);
    while let Some(expr) = unseen.pop() {
        match connective(expr) {
            Some(is_or) if is_or == is_in => unseen.extend(expr.children()),
            Some(_) if expr.children().into_iter().all(is_comparison) => {
                tests.push(Test::Whole(expr))
            }
            None if is_comparison(expr) => tests.push(Test::Whole(expr)),
            None if expr.tag() == T_ScalarArrayOpExpr => {
                // SAFETY: the cast follows the tag.
                let call = unsafe { &*expr.as_ptr().cast::<pg_sys::ScalarArrayOpExpr>() };
                let [left, mut array] = expr.children()[..] else { return None };
                (call.useOr == is_in && is_named(call.opno, name)).then_some(())?;
                while let Some(cast) = as_cast(array).filter(|cast| !cast.is_written) {
                    array = cast.operand;
                }
                let elements = match array.tag() {
                    _ if is_value(array) => vec![array],
                    // SAFETY: the cast follows the tag.
                    T_ArrayExpr => unsafe {
                        List::wrap((*array.as_ptr().cast::<pg_sys::ArrayExpr>()).elements).collect()
                    },
                    _ => return None,
                };
                tests.extend(elements.iter().map(|&right| Test::Element(call.opno, [left, right])));
            }
            _ => return None,
        }
    }
    Some((is_in, tests))
}

/// True for OR, and false for AND.
fn connective(expr: Expr) -> Option<bool> {
    (expr.tag() == T_BoolExpr).then_some(())?;
    // SAFETY: the cast follows the tag.
    let operator = unsafe { (*expr.as_ptr().cast::<pg_sys::BoolExpr>()).boolop };
    (operator != BoolExprType::NOT_EXPR).then_some(operator == BoolExprType::OR_EXPR)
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
