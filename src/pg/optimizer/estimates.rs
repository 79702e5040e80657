//! Asks the planner for its estimates. None of these calls builds a join relation.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Clause, Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::make_list;
use pgrx::pg_sys::{self, JoinType, NodeTag, RelOptInfo};
use qjoin_core::JoinKind;
use std::ptr::null_mut;

/// The size of an input from whose estimate a share is worked out. It is so large that PostgreSQL's
/// rounding to whole rows loses nothing, and yet its square is under `MAXIMUM_ROWCOUNT`, which is 1e100.
const MANY_ROWS: f64 = 1e40;

/// `ExecChooseHashTableSize` gives a hash table a bucket for each row, but at least this many.
const MIN_BUCKETS: f64 = 1024.0;

/// What `make_join_rel` passes around for a plain inner join.
fn inner_join(left: Relids, right: Relids) -> pg_sys::SpecialJoinInfo {
    pg_sys::SpecialJoinInfo {
        type_: NodeTag::T_SpecialJoinInfo,
        min_lefthand: left.0,
        min_righthand: right.0,
        syn_lefthand: left.0,
        syn_righthand: right.0,
        jointype: JoinType::JOIN_INNER,
        ..Default::default()
    }
}

/// Stands in for a relation in [`Root::join_size`]. The join's own `rows` is an upper limit on the
/// result there, so it is set out of the way.
fn stand_in_rel(relids: Relids) -> RelOptInfo {
    RelOptInfo { relids: relids.0, rows: f64::MAX, ..Default::default() }
}

/// Stands in for an input of the join in [`Root::join_size`].
fn stand_in_path(parent: *mut RelOptInfo) -> pg_sys::Path {
    pg_sys::Path { parent, rows: MANY_ROWS, ..Default::default() }
}

impl Root {
    /// For a hash table of so many rows that is keyed by a column, the share of the rows in one bucket,
    /// and whether the column has common values.
    pub fn hash_bucket(self, column: Expr, rows: f64) -> (f64, bool) {
        let buckets = rows.max(MIN_BUCKETS);
        let mut top_frequency = 0.0;
        let mut bucket_share = 0.0;
        // SAFETY: the expression and the out-parameters are live.
        unsafe {
            pg_sys::estimate_hash_bucket_stats(
                self.as_ptr(),
                column.as_ptr(),
                buckets,
                &mut top_frequency,
                &mut bucket_share,
            );
        }
        (bucket_share, top_frequency > 0.0)
    }

    /// How many distinct values the expressions take together, unless that is only a guess.
    pub fn distinct_values(self, exprs: &[Expr]) -> Option<f64> {
        let exprs = make_list(exprs.iter().map(|expr| expr.as_ptr()));
        let mut info = pg_sys::EstimationInfo::default();
        // SAFETY: the list holds live expressions of this query level.
        let groups = unsafe {
            pg_sys::estimate_num_groups(self.as_ptr(), exprs, MANY_ROWS, null_mut(), &mut info)
        };
        let is_guess = info.flags & pg_sys::SELFLAG_USED_DEFAULT != 0;
        if is_guess { None } else { Some(groups) }
    }

    /// The cost of computing an expression, or of checking a clause, for one row.
    pub fn expression_cost(self, expr: Expr) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the node is live, and `cost` is only written.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, expr.as_ptr(), self.as_ptr()) };
        cost.per_tuple
    }

    /// The selectivity of clauses in an inner join of two sides, foreign keys included.
    pub fn selectivity(self, clauses: &[Clause], [left, right]: [Relids; 2]) -> f64 {
        let mut join = inner_join(left, right);
        let rows = self.join_size(clauses, left, right, &mut join);
        rows / (MANY_ROWS * MANY_ROWS)
    }

    /// The share of a table's rows that pass these filters.
    pub fn filter_selectivity(self, filters: impl IntoIterator<Item = Clause>) -> f64 {
        let filters = make_list(filters.into_iter().map(Clause::as_ptr));
        // SAFETY: `set_baserel_size_estimates` makes this call.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.as_ptr(),
                filters,
                0,
                JoinType::JOIN_INNER,
                null_mut(),
            )
        }
    }

    /// The share of left rows that find a match in a semi or anti join.
    pub fn matched_share(self, clauses: &[Clause], join: SpecialJoin, right: Rel) -> f64 {
        let rows = self.join_size(clauses, join.left(), right.relids(), join.as_ptr());
        let kept_share = rows / MANY_ROWS;
        if join.join_type() == JoinType::JOIN_ANTI { 1.0 - kept_share } else { kept_share }
    }

    /// The rows of a join whose two inputs each have [`MANY_ROWS`].
    ///
    /// The function that knows this, `calc_joinrel_size_estimate`, is static. It is reached through
    /// `get_parameterized_joinrel_size`, with stand-ins for the relations and their paths.
    fn join_size(
        self,
        clauses: &[Clause],
        outer: Relids,
        inner: Relids,
        join: *mut pg_sys::SpecialJoinInfo,
    ) -> f64 {
        let relid_of_join: Relids = SpecialJoin(join).relid().into_iter().collect();
        let mut join_rel = stand_in_rel(outer.union(inner).union(relid_of_join));
        let mut outer_rel = stand_in_rel(outer);
        let mut inner_rel = stand_in_rel(inner);
        let mut outer_path = stand_in_path(&mut outer_rel);
        let mut inner_path = stand_in_path(&mut inner_rel);
        let clauses = make_list(clauses.iter().map(|clause| clause.as_ptr()));
        // SAFETY: the callee reads only `relids`, `rows` and `parent` of the stand-ins, and keeps none.
        unsafe {
            pg_sys::get_parameterized_joinrel_size(
                self.as_ptr(),
                &mut join_rel,
                &mut outer_path,
                &mut inner_path,
                join,
                clauses,
            )
        }
    }
}

impl Rel {
    /// The path that removes duplicates from a semi join's right-hand side, if there can be one.
    pub fn deduplicated(self, join: SpecialJoin) -> Option<Path> {
        if join.kind() != JoinKind::Semi || !self.relids().is_subset_of(join.syn_righthand()) {
            return None;
        }
        let root = self.root();
        let cheapest = self.cheapest_total_path()?.as_ptr();
        // SAFETY: this is the call that `join_is_legal` makes, under the same conditions. The result is
        // null or a path of this relation.
        unsafe {
            let unique =
                pg_sys::create_unique_path(root.as_ptr(), self.as_ptr(), cheapest, join.as_ptr());
            if unique.is_null() { None } else { Some(root.path(unique)) }
        }
    }
}
