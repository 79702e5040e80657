//! Whether a join's conditions can raise an error.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Clause, Rel};
use pgrx::pg_sys;

impl Rel {
    /// Whether any condition on its base relations could raise an error for some row. The plan decides which
    /// rows a condition meets, so it then decides whether the statement fails. The same goes for a value that is
    /// computed below an outer join.
    pub fn has_condition_that_can_fail(self) -> bool {
        let clauses =
            self.base_relations().flat_map(|rel| rel.baserestrictinfo().chain(rel.joininfo()));
        let equated =
            self.root().classes().flat_map(|class| class.members()).map(|member| member.expr());
        let placeholders = self.root().placeholders().map(|placeholder| placeholder.var().expr());
        clauses.map(Clause::expr).chain(equated).chain(placeholders).any(can_fail)
    }
}

/// A leakproof function promises to raise no error that depends on its arguments.
fn can_fail(condition: Expr) -> bool {
    // SAFETY: the node is live, and is only read.
    unsafe { pg_sys::contain_leaked_vars(condition.as_ptr()) }
}
