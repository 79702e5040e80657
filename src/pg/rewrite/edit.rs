//! Changes a query tree in place.

use crate::pg::nodes::parse::{Cte, Expr, JoinExpr, Query, RangeEntry, View};
use crate::pg::rewrite::build::{and, cross_join, list_of, target_list};
use pgrx::pg_sys::{self, JoinType, RTEKind};
use std::ptr::null_mut;

impl Expr {
    /// A copy for use in a subquery that lies so many levels further in.
    pub fn copy_for_depth(self, levels: u32) -> Expr {
        let copy = self.copy();
        // SAFETY: only the copy is changed.
        unsafe { pg_sys::IncrementVarSublevelsUp(copy.0, levels as i32, 0) };
        copy
    }

    /// A copy for use in the level around its own, of which it must read nothing.
    pub fn copy_for_outer_level(self) -> Expr {
        assert!(self.entries_read().is_empty());
        let copy = self.copy();
        // SAFETY: only the copy is changed.
        unsafe { pg_sys::IncrementVarSublevelsUp(copy.0, -1, 1) };
        copy
    }

    /// A copy of a cast or of a call with one argument, with this argument in the place of its own.
    pub fn with_operand(self, operand: Expr) -> Option<Expr> {
        let copy = self.copy();
        // SAFETY: only the copy is changed.
        unsafe {
            match copy.view() {
                View::RelabelType(cast) => (*cast.0).arg = operand.0.cast(),
                View::FuncExpr(call) if call.args().len() == 1 => {
                    (*call.0).args = list_of(&[operand]);
                }
                _ => return None,
            }
        }
        Some(copy)
    }

    /// Computes a value that reads no row and no parameter, to raise the error that it may have.
    pub fn compute_and_discard(self) {
        let copy = self.copy();
        // SAFETY: the node is live, and only the copy is changed.
        unsafe { pg_sys::evaluate_expr(copy.0.cast(), self.type_id(), -1, self.collation()) };
    }

    /// Moves one input of an inner join, or one item of a FROM list, behind the others.
    pub fn put_last(self, input: Expr) {
        // SAFETY: the nodes are live. Columns name entries, and not sides, so none has to change.
        unsafe {
            match self.view() {
                View::FromExpr(from) => {
                    let mut items: Vec<Expr> = from.items().filter(|&item| item != input).collect();
                    items.push(input);
                    (*from.0).fromlist = list_of(&items);
                }
                View::JoinExpr(join) if join.kind() == JoinType::JOIN_INNER => {
                    if join.larg() == input {
                        (*join.0).larg = (*join.0).rarg;
                        (*join.0).rarg = input.0;
                    }
                }
                _ => panic!("only an inner join can be turned around"),
            }
        }
    }

    /// Replaces the WHERE or ON clause of a node of a join tree.
    pub fn set_condition(self, condition: Expr) {
        // SAFETY: both nodes are live.
        unsafe {
            match self.view() {
                View::FromExpr(from) => (*from.0).quals = condition.0,
                View::JoinExpr(join) => (*join.0).quals = condition.0,
                _ => panic!("only FROM and JOIN have a condition"),
            }
        }
    }
}

impl Query {
    /// Adds a condition to WHERE.
    pub fn add_condition(self, condition: Expr) {
        let mut conditions = Vec::from_iter(self.join_tree().quals());
        conditions.push(condition);
        self.join_tree().node().set_condition(and(&conditions));
        // The planner looks for subqueries only if this is set. It does no harm if there are none.
        // SAFETY: the query is live.
        unsafe { (*self.0).hasSubLinks = true };
    }

    /// Replaces the columns of a SELECT that has no groups or windows. ORDER BY and DISTINCT go with them.
    pub fn set_outputs(self, outputs: &[Expr]) {
        assert!(!self.is_grouped() && !self.has_windows() && self.set_operations().is_none());
        assert!(!self.has_distinct_on(), "DISTINCT ON chooses among rows");
        // SAFETY: the query is live.
        unsafe {
            (*self.0).targetList = target_list(outputs);
            (*self.0).distinctClause = null_mut();
            (*self.0).sortClause = null_mut();
        }
    }

    /// Puts `OFFSET 0` in the place of DISTINCT. So a subquery is still not merged into the level above, whose
    /// conditions may fail on rows that this level filters out.
    pub fn drop_distinct(self) {
        assert!(!self.has_distinct_on(), "DISTINCT ON chooses among rows");
        assert!(!self.is_grouped() && !self.has_windows(), "those have keys of their own");
        // SAFETY: the query is live.
        unsafe {
            (*self.0).distinctClause = null_mut();
            // The planner computes a target that is marked as a key even if nothing reads it.
            for target in self.targets() {
                if self.order().all(|key| key.reference() != target.reference()) {
                    (*target.as_ptr()).ressortgroupref = 0;
                }
            }
            if !self.is_limited() {
                let zero = pg_sys::makeConst(
                    pg_sys::INT8OID,
                    -1,
                    pg_sys::InvalidOid,
                    8,
                    0.into(),
                    false,
                    true,
                );
                (*self.0).limitOffset = zero.cast();
                (*self.0).limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
            }
        }
    }

    /// Replaces FROM and WHERE by `FROM (inner) LEFT JOIN ... LEFT JOIN ... WHERE conditions`. The left
    /// joins are some of this level's own, and keep their right sides and ON clauses.
    ///
    /// Entries that are no longer joined stay in the range table, so all indexes stay valid.
    pub fn set_joins(self, inner: &[Expr], left_joins: &[JoinExpr], conditions: &[Expr]) {
        // SAFETY: all nodes are live, and belong to this level.
        unsafe {
            let mut from = cross_join(inner);
            for join in left_joins {
                (*join.0).larg = from.0;
                from = join.node();
            }
            (*self.0).jointree = cross_join(&[from]).0.cast();
            for (relid, entry) in (1..).zip(self.range_table()) {
                // The planner raises an error if an entry tells of an outer join that it cannot find.
                let is_kept = left_joins.iter().any(|join| join.relid() == relid);
                if entry.kind() == RTEKind::RTE_JOIN && !is_kept {
                    (*entry.0).jointype = JoinType::JOIN_INNER;
                }
            }
        }
        self.add_condition(and(conditions));
    }

    /// Puts one of this level's CTEs in the place of each reference to it, as `inline_cte` does.
    pub fn inline_cte(self, cte: Cte) {
        let name = cte.name();
        for nested in self.node().nested_nodes() {
            let View::Query(reader) = nested.node.view() else { continue };
            for entry in reader.range_table() {
                if entry.kind() == RTEKind::RTE_CTE
                    && entry.cte_levels_up() == nested.depth as usize
                    && entry.cte_name() == name
                {
                    entry.become_subquery(cte.query(), nested.depth);
                }
            }
        }
        // It stays in the list, where the planner passes over it. A subquery with a WITH is never merged into
        // the level above, whose conditions may rely on that.
        // SAFETY: the CTE is live.
        unsafe { (*cte.as_ptr()).cterefcount = 0 };
    }
}

impl RangeEntry {
    /// Lets a subquery read the columns of other entries of its level.
    pub fn make_lateral(self) {
        assert!(self.kind() == RTEKind::RTE_SUBQUERY);
        // SAFETY: the entry is live.
        unsafe { (*self.0).lateral = true };
    }

    /// Turns a reference to a CTE, which was declared so many levels further out, into its body.
    fn become_subquery(self, body: Query, levels: u32) {
        let copy = body.copy();
        // SAFETY: the entry is live, and the copy is its own.
        unsafe {
            pg_sys::IncrementVarSublevelsUp(copy.0.cast(), levels as i32, 1);
            let entry = &mut *self.0;
            entry.rtekind = RTEKind::RTE_SUBQUERY;
            entry.subquery = copy.0;
            entry.security_barrier = false;
            entry.ctename = null_mut();
            entry.ctelevelsup = 0;
            entry.coltypes = null_mut();
            entry.coltypmods = null_mut();
            entry.colcollations = null_mut();
        }
    }
}
