//! Recognises IN and NOT IN lists, so that a key can leave out their length.
//!
//! `transformAExprIn` gives a list one of several forms, depending on its items: a comparison with an
//! array, or a nest of ORs or ANDs that is one level deep for each item, or a mixture of the two.

use crate::fingerprint::values::{as_cast, is_value};
use crate::pg::catalog::lookups::get_opname;
use crate::pg::nodes::parse::{Expr, View};
use pgrx::pg_sys::{BoolExprType, Oid};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Connective {
    And,
    Or,
}

/// The connective of an AND or an OR node.
pub fn connective(expr: Expr) -> Option<Connective> {
    let View::BoolExpr(logic) = expr.view() else { return None };
    match logic.kind() {
        BoolExprType::AND_EXPR => Some(Connective::And),
        BoolExprType::OR_EXPR => Some(Connective::Or),
        _ => None,
    }
}

/// The test for one item of a list.
pub enum Test {
    /// A comparison, or one for each column of a row.
    Whole(Expr),
    /// The comparison with one element of an array, which has no node of its own.
    Element { operator: Oid, operands: [Expr; 2] },
}

pub struct InList {
    /// `Or` for IN, and `And` for NOT IN.
    connective: Connective,
    pub tests: Vec<Test>,
}

impl InList {
    /// Reads an expression as a list, if it has any of the forms that the parser gives one. It does
    /// not recurse, since a long list is nested very deeply.
    pub fn of(expr: Expr) -> Option<Self> {
        let outermost = match expr.view() {
            View::ArrayOpExpr(call) => any_or_all(call.is_any()),
            _ => connective(expr)?,
        };
        let mut list = Self { connective: outermost, tests: Vec::new() };
        let mut unseen = vec![expr];
        while let Some(expr) = unseen.pop() {
            if connective(expr) == Some(outermost) {
                unseen.extend(expr.children());
            } else if list.is_row_comparison(expr) || list.is_comparison(expr) {
                list.tests.push(Test::Whole(expr));
            } else {
                list.add_tests_of_array(expr)?;
            }
        }
        Some(list)
    }

    /// The word for it in a key.
    pub fn name(&self) -> &'static str {
        match self.connective {
            Connective::Or => "in",
            Connective::And => "not in",
        }
    }

    /// Whether this kind of list compares its items with that operator.
    fn compares_with(&self, operator: Oid) -> bool {
        let wanted: &[u8] = match self.connective {
            Connective::Or => b"=",
            Connective::And => b"<>",
        };
        get_opname(operator) == wanted
    }

    fn is_comparison(&self, expr: Expr) -> bool {
        matches!(expr.view(), View::OpExpr(call) if self.compares_with(call.opno()))
    }

    /// An item that is a row is compared column by column, with the other connective between them.
    fn is_row_comparison(&self, expr: Expr) -> bool {
        connective(expr).is_some()
            && expr.children().into_iter().all(|column| self.is_comparison(column))
    }

    /// Adds the tests in `= ANY (array)` or `<> ALL (array)`. An array that holds only values counts
    /// as one test. Returns `None` if the expression is anything else, or is the other kind of list.
    fn add_tests_of_array(&mut self, expr: Expr) -> Option<()> {
        let View::ArrayOpExpr(call) = expr.view() else { return None };
        let operator = call.opno();
        if any_or_all(call.is_any()) != self.connective || !self.compares_with(operator) {
            return None;
        }

        let [left, mut array] = expr.children()[..] else { return None };
        while let Some(cast) = as_cast(array)
            && !cast.is_written
        {
            array = cast.operand;
        }

        let comparison_with = |right: Expr| Test::Element { operator, operands: [left, right] };
        if is_value(array) {
            self.tests.push(comparison_with(array));
        } else {
            let View::ArrayExpr(array) = array.view() else { return None };
            self.tests.extend(array.elements().map(comparison_with));
        }
        Some(())
    }
}

/// ANY is an OR over an array's elements, and ALL is an AND.
fn any_or_all(is_any: bool) -> Connective {
    if is_any { Connective::Or } else { Connective::And }
}
