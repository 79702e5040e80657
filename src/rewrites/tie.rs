//! An equality that ties a subquery to the level around it, and that can become the test of an IN.

use crate::pg::catalog::lookups::get_commutator;
use crate::pg::nodes::parse::{Expr, View};
use crate::pg::rewrite::build;
use crate::rewrites::copyable;
use pgrx::pg_sys::{InvalidOid, Oid};

/// `value = key`
pub struct Tie {
    pub operator: Oid,
    pub collation: Oid,
    /// The side from outside the subquery.
    pub value: Expr,
    /// The subquery's side.
    pub key: Expr,
}

impl Tie {
    /// `None` unless the condition is a plain equality of which just one side is inside the subquery.
    pub fn of(condition: Expr, is_inside: impl Fn(Expr) -> bool) -> Option<Self> {
        let View::OpExpr(call) = condition.view() else { return None };
        let [left, right] = call.args().collect::<Vec<_>>()[..] else { return None };
        if condition.has_sublink() || !copyable::is_plain_equality(call.opno()) {
            return None;
        }
        let collation = call.inputcollid();
        let tie = match (is_inside(left), is_inside(right)) {
            (false, true) => Self { operator: call.opno(), collation, value: left, key: right },
            (true, false) => {
                Self { operator: get_commutator(call.opno()), collation, value: right, key: left }
            }
            _ => return None,
        };
        (tie.operator != InvalidOid).then_some(tie)
    }

    /// The test of an IN whose subquery has the key as the column of this number.
    pub fn as_test(&self, number: i32) -> Expr {
        let output = build::subquery_output(number, self.key);
        build::comparison(self.operator, self.value.copy(), output, self.collation)
    }
}
