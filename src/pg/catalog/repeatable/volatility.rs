//! The wider rule of `qjoin.tune`, which a user asks for: any code may run that is not labelled volatile.

use super::functions::Function;
use super::{called_by, kinds, types};
use crate::pg::catalog::lookups::is_built_in;
use crate::pg::nodes::parse::{Expr, View};
use crate::pg::nodes::query::unless_too_deep;
use pgrx::pg_sys::{NodeTag, Oid};
use rustc_hash::FxHashSet;

impl Expr {
    /// Whether it calls a volatile function, also as a default argument or in a domain's constraint.
    pub fn may_call_volatile(self) -> bool {
        let mut seen_functions = FxHashSet::default();
        let mut seen_types = FxHashSet::default();
        let mut unseen = vec![self];
        while let Some(expression) = unseen.pop() {
            if unless_too_deep(|| expression.is_volatile()) != Some(false) {
                return true;
            }
            for node in expression.tree(Expr::parts) {
                unseen.extend(defaults_of(node, &mut seen_functions));
                if makes_a_value(node) {
                    for type_id in types::new_within(node.type_id(), &mut seen_types) {
                        unseen.extend(types::domain_checks(type_id));
                    }
                }
            }
        }
        false
    }
}

/// Reading a value that exists already checks no constraint.
fn makes_a_value(node: Expr) -> bool {
    let only_reads = matches!(node.tag(), NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_Param);
    kinds::is_plain_expression(node.tag()) && !only_reads
}

/// The default arguments of a call that leaves any out, unless its function has been `seen`.
fn defaults_of(call: Expr, seen: &mut FxHashSet<Oid>) -> Option<Expr> {
    let given = match call.view() {
        View::FuncExpr(call) => call.args().len(),
        View::WindowFunc(call) => call.args().len(),
        _ => return None,
    };
    let oid = called_by(call).into_iter().find(|&oid| !is_built_in(oid))?;
    let function = Function::find(oid).ok()?;
    if given < function.argument_count() && seen.insert(oid) {
        function.default_arguments()
    } else {
        None
    }
}
