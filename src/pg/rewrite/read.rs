//! What a rewrite needs to know of a query tree.

use crate::pg::nodes::parse::{
    Aggref, Const, Cte, Expr, JoinExpr, Query, RangeEntry, SetOperation, SortKey, SubLink, View,
};
use crate::pg::nodes::plan::{NestLoop, Plan};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields, nodes};
use pgrx::FromDatum;
use pgrx::pg_sys::{self, BoolExprType, Oid, SubLinkType};
use std::collections::BTreeSet;
use std::ffi::c_char;

/// Indexes into one query level's range table.
pub type Entries = BTreeSet<usize>;

fields!(Aggref { kind: c_char = aggkind });
fields!(Cte { is_recursive: bool = cterecursive, references: usize = cterefcount });
fields!(JoinExpr { relid: usize = rtindex });
fields!(Plan { outside_parameters: Relids = extParam, width: i32 = plan_width, filters: List<Expr> = qual });
fields!(NestLoop { passed_values: List<LoopParameter> = nestParams });
fields!(Query { has_recursive_cte: bool = hasRecursive });
fields!(RangeEntry { is_lateral: bool = lateral, is_barrier: bool = security_barrier, joined_columns: List<Option<Expr>> = joinaliasvars });
fields!(SetOperation { column_types: List<Oid> = colTypes, column_collations: List<Oid> = colCollations });
fields!(SortKey { equality: Oid = eqop });
fields!(SubLink { test: Option<Expr> = testexpr, subquery: Query = subselect });

nodes! {
    /// A value that a nested loop passes to its inner side.
    LoopParameter = NestLoopParam(T_NestLoopParam) { number: usize = paramno }
}

/// A node, and how many subqueries lie between it and the place where a walk began. A column belongs
/// to the query level of that place if its `levels_up` equals this depth.
#[derive(Clone, Copy)]
pub struct Nested {
    pub node: Expr,
    pub depth: u32,
}

impl Expr {
    /// This node and all below it, also in subqueries.
    pub fn nested_nodes(self) -> Vec<Nested> {
        let mut all = vec![Nested { node: self, depth: 0 }];
        let mut next = 0;
        while let Some(&Nested { node, depth }) = all.get(next) {
            let depth = depth + u32::from(matches!(node.view(), View::Query(_)));
            all.extend(node.parts().into_iter().map(|node| Nested { node, depth }));
            next += 1;
        }
        all
    }

    /// The entries of its own query level that an expression reads, also from within subqueries.
    pub fn entries_read(self) -> Entries {
        let mut entries = Entries::new();
        for Nested { node, depth } in self.nested_nodes() {
            if let View::Var(column) = node.view()
                && column.levels_up() == depth
            {
                entries.insert(column.relid());
            }
        }
        entries
    }

    /// Whether an expression reads a column of a query level above its own.
    pub fn reads_outer_levels(self) -> bool {
        self.nested_nodes().into_iter().any(|nested| {
            matches!(nested.node.view(), View::Var(column) if column.levels_up() > nested.depth)
        })
    }

    /// Whether an expression holds a subquery.
    pub fn has_sublink(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::checkExprHasSubLink(self.0) }
    }

    /// The collation under which a call compares its arguments, or `InvalidOid`.
    pub fn input_collation(self) -> Oid {
        // SAFETY: the node is live.
        unsafe { pg_sys::exprInputCollation(self.0) }
    }

    /// The entries for which a condition cannot be true if an outer join has filled them with NULLs.
    pub fn strict_entries(self) -> Entries {
        // PostgreSQL's function does not look into IN, which is true only if its test is for some row.
        let condition = match self.view() {
            View::SubLink(link) if link.kind() == SubLinkType::ANY_SUBLINK => link.test(),
            _ => None,
        };
        let condition = condition.unwrap_or(self);
        if condition.has_inner_array_test() {
            return Entries::new();
        }
        // SAFETY: the node is live, and the result is null or a new set.
        let entries = unsafe { Relids::wrap(pg_sys::find_nonnullable_rels(condition.0)) };
        entries.iter().collect()
    }

    /// Whether `= ANY (array)` lies below anything but ANDs and ORs. With an empty array it is false for NULL,
    /// so its negation is true. Some minor versions of `find_nonnullable_rels` overlook that.
    fn has_inner_array_test(self) -> bool {
        let mut unseen = vec![self];
        while let Some(node) = unseen.pop() {
            if let View::BoolExpr(list) = node.view()
                && list.kind() != BoolExprType::NOT_EXPR
            {
                unseen.extend(list.args());
                continue;
            }
            let mut below = node.tree(Expr::children).filter(|&inner| inner != node);
            if below.any(|inner| matches!(inner.view(), View::ArrayOpExpr(_))) {
                return true;
            }
        }
        false
    }

    /// The operands of nested ANDs. Any other condition is its own only conjunct.
    pub fn conjuncts(self) -> Vec<Expr> {
        self.operands_of(BoolExprType::AND_EXPR)
    }

    /// The operands of nested ORs. Any other condition is its own only arm.
    pub fn arms(self) -> Vec<Expr> {
        self.operands_of(BoolExprType::OR_EXPR)
    }

    fn operands_of(self, kind: BoolExprType::Type) -> Vec<Expr> {
        let mut operands = Vec::new();
        let mut unseen = vec![self];
        while let Some(node) = unseen.pop() {
            match node.view() {
                View::BoolExpr(list) if list.kind() == kind => unseen.extend(list.args()),
                _ => operands.push(node),
            }
        }
        operands.reverse();
        operands
    }

    /// The expression below any casts that leave its value as it is.
    pub fn without_relabelling(self) -> Expr {
        let mut expr = self;
        while let View::RelabelType(cast) = expr.view() {
            expr = cast.arg();
        }
        expr
    }
}

impl Query {
    /// Whether a subquery reads a column of any query level around it.
    pub fn is_correlated(self) -> bool {
        self.node().nested_nodes().into_iter().any(|nested| {
            matches!(nested.node.view(), View::Var(column) if column.levels_up() >= nested.depth)
        })
    }

    /// Whether it has GROUP BY, HAVING or an aggregate.
    pub fn is_grouped(self) -> bool {
        self.has_aggregates()
            || self.having().is_some()
            || !self.grouping().is_empty()
            || !self.grouping_sets().is_empty()
    }

    /// Whether it has LIMIT or OFFSET.
    pub fn is_limited(self) -> bool {
        self.limit().is_some() || self.offset().is_some()
    }
}

impl Const {
    /// Whether it is an `integer` above zero.
    pub fn is_positive_integer(self) -> bool {
        self.node().type_id() == pg_sys::INT4OID
            && self.value().is_some_and(|value| value.value() as i32 > 0)
    }

    /// The bytes of a constant of type `text` or `varchar`, unless it is NULL.
    pub fn text(self) -> Option<Vec<u8>> {
        if ![pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(&self.node().type_id()) {
            return None;
        }
        // SAFETY: these types are stored like `bytea`.
        unsafe { Vec::<u8>::from_datum(self.value()?, false) }
    }
}

/// The bytes that one hash table may take.
pub fn hash_memory() -> f64 {
    // SAFETY: it only reads settings.
    unsafe { pg_sys::get_hash_memory_limit() as f64 }
}

impl Plan {
    /// This node and all that feed it, without subplans.
    pub fn subtree(self) -> impl Iterator<Item = Plan> {
        let mut unseen = vec![self];
        std::iter::from_fn(move || {
            let node = unseen.pop()?;
            unseen.extend(node.children());
            Some(node)
        })
    }

    /// Whether it gives one row for each row that it reads, and finds those by no condition.
    pub fn passes_all_rows(self) -> bool {
        use pg_sys::NodeTag::{T_Append, T_Gather, T_Material, T_SeqScan};
        matches!(self.tag(), T_Append | T_Gather | T_Material | T_SeqScan)
            && self.filters().is_empty()
    }

    /// Whether it is the node of `LIMIT 1`, without OFFSET.
    pub fn is_limit_of_one(self) -> bool {
        if self.tag() != pg_sys::NodeTag::T_Limit {
            return false;
        }
        // SAFETY: the tag says that it is a `Limit`.
        let limit = unsafe { &*self.0.cast::<pg_sys::Limit>() };
        if limit.limitCount.is_null() || !limit.limitOffset.is_null() {
            return false;
        }
        let View::Const(count) = Expr(limit.limitCount).view() else { return false };
        count.value().is_some_and(|value| value.value() == 1)
    }

    /// Whether a cursor over it can go backwards.
    pub fn can_scroll(self) -> bool {
        // SAFETY: the plan is live.
        unsafe { pg_sys::ExecSupportsBackwardScan(self.0) }
    }
}
