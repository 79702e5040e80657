//! Whether a statement's row security policies let it be rewritten.
//!
//! Another form may read a table that the written plan never reaches, and then runs its policies. So they
//! must not be able to fail. The usual `tenant = current_setting('app.tenant')::int` can, but only by the
//! setting's value. If the plan runs at once, that value is tried here.

use crate::pg::catalog::lookups::is_built_in;
use crate::pg::nodes::parse::{Expr, Query, View};
use crate::pg::rewrite::catalog::{is_collatable, is_deterministic};
use crate::pg::utils::host::check_stack_depth;
use crate::rewrites::copyable;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, InvalidOid, SubLinkType};

/// Whether no policy can fail. It raises the error of a setting that is missing or malformed, so it must be
/// called in an attempt.
pub fn cannot_fail(statement: Query, runs_once: bool) -> bool {
    for node in statement.node().tree(Expr::parts) {
        let View::Query(level) = node.view() else { continue };
        for policy in level.range_table().flat_map(|entry| entry.policies()) {
            let is_safe =
                if runs_once { is_safe_now(policy) } else { copyable::expression(policy) };
            if !is_safe {
                return false;
            }
        }
    }
    true
}

/// Whether part of a policy cannot fail while the settings stay as they are.
fn is_safe_now(expr: Expr) -> bool {
    check_stack_depth();
    if copyable::expression(expr) {
        return true;
    }
    if is_made_of_settings(expr) {
        expr.compute_and_discard();
        return true;
    }
    match expr.view() {
        View::BoolExpr(list) => list.args().all(is_safe_now),
        View::OpExpr(call) => {
            let has_collation = call.inputcollid() != InvalidOid
                || call.args().all(|operand| !is_collatable(operand.type_id()));
            copyable::is_plain_equality(call.opno())
                && has_collation
                && is_deterministic(call.inputcollid())
                && call.args().all(is_safe_now)
        }
        // Policies wrap a value in `(SELECT ...)` to have it computed once.
        View::SubLink(link) if link.kind() == SubLinkType::EXPR_SUBLINK => {
            let select = link.subquery();
            select.range_table().is_empty()
                && select.join_tree().quals().is_none()
                && !select.is_grouped()
                && !select.is_limited()
                && select.targets().all(|target| is_safe_now(target.expr()))
        }
        _ => false,
    }
}

/// Whether a value comes from nothing but `current_setting`, constants and casts.
fn is_made_of_settings(value: Expr) -> bool {
    let readers = [pg_sys::F_CURRENT_SETTING_TEXT, pg_sys::F_CURRENT_SETTING_TEXT_BOOL];
    value.tree(Expr::children).all(|node| match node.view() {
        View::FuncExpr(call) => readers.contains(&call.funcid().to_u32()),
        View::NullIfExpr(call) => copyable::is_plain_equality(call.opno()),
        _ if node.tag() == T_CoerceViaIO => is_built_in(node.type_id()),
        _ => matches!(node.tag(), T_CoalesceExpr | T_Const | T_List | T_RelabelType),
    })
}
