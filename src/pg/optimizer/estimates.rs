//! Asks the planner for its estimates. None of these calls builds a join relation.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Clause, Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::make_list;
use pgrx::pg_sys::{self, JoinType, NodeTag, RelOptInfo};
use qjoin_core::JoinKind;
use std::ptr::null_mut;

/// Row counts so large that PostgreSQL's rounding to whole rows loses nothing.
const MANY_ROWS: f64 = 1e40;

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

impl Root {
    /// For a hash table on a column of this many rows, the share of them in a bucket. It also tells whether
    /// the column has common values.
    pub fn hash_bucket(self, column: Expr, rows: f64) -> (f64, bool) {
        let (buckets, mut top, mut share) = (rows.max(1024.0), 0.0, 0.0);
        // SAFETY: the expression and the out-parameters are live.
        unsafe {
            pg_sys::estimate_hash_bucket_stats(self.0, column.0, buckets, &mut top, &mut share)
        };
        (share, top > 0.0)
    }

    /// How many distinct values the expressions take together, unless that is only a guess.
    pub fn distinct_values(self, exprs: &[Expr]) -> Option<f64> {
        let mut info = pg_sys::EstimationInfo::default();
        let list = make_list(exprs.iter().map(|expr| expr.0));
        // SAFETY: the list holds live expressions of this query level.
        let groups =
            unsafe { pg_sys::estimate_num_groups(self.0, list, MANY_ROWS, null_mut(), &mut info) };
        (info.flags & pg_sys::SELFLAG_USED_DEFAULT == 0).then_some(groups)
    }

    /// The cost of computing it, or checking a clause, for one row.
    pub fn expression_cost(self, expr: Expr) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the node is live, and `cost` is only written.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, expr.0, self.0) };
        cost.per_tuple
    }

    /// The selectivity of clauses in an inner join of two sides, foreign keys included.
    pub fn selectivity(self, clauses: &[Clause], sides: [Relids; 2]) -> f64 {
        let mut join = inner_join(sides[0], sides[1]);
        self.join_size(clauses, sides, &mut join) / (MANY_ROWS * MANY_ROWS)
    }

    /// The share of a table's rows that pass these filters.
    pub fn filter_selectivity(self, filters: impl IntoIterator<Item = Clause>) -> f64 {
        let (filters, kind) =
            (make_list(filters.into_iter().map(|own| own.0)), JoinType::JOIN_INNER);
        // SAFETY: `set_baserel_size_estimates` makes this call.
        unsafe { pg_sys::clauselist_selectivity(self.0, filters, 0, kind, null_mut()) }
    }

    /// The share of left rows that find a match in a semi or anti join.
    pub fn matched_share(self, clauses: &[Clause], join: SpecialJoin, right: Rel) -> f64 {
        let kept = self.join_size(clauses, [join.left(), right.relids()], join.0) / MANY_ROWS;
        if join.join_type() == JoinType::JOIN_ANTI { 1.0 - kept } else { kept }
    }

    /// Reaches the static `calc_joinrel_size_estimate` with stand-ins for the relations.
    fn join_size(
        self,
        clauses: &[Clause],
        sides: [Relids; 2],
        join: *mut pg_sys::SpecialJoinInfo,
    ) -> f64 {
        let stand_in = |Relids(relids)| RelOptInfo { relids, rows: f64::MAX, ..Default::default() };
        let own: Relids = SpecialJoin(join).relid().into_iter().collect();
        let mut whole = stand_in(sides[0].union(sides[1]).union(own));
        let mut rels = sides.map(stand_in);
        let path = |parent| pg_sys::Path { parent, rows: MANY_ROWS, ..Default::default() };
        let [mut outer, mut inner] = rels.each_mut().map(|parent| path(parent));
        let clauses = make_list(clauses.iter().map(|clause| clause.0));
        // SAFETY: the callee reads only `relids`, `rows` and `parent` of the stand-ins, and keeps none.
        unsafe {
            pg_sys::get_parameterized_joinrel_size(
                self.0, &mut whole, &mut outer, &mut inner, join, clauses,
            )
        }
    }
}

impl Rel {
    /// The path that removes duplicates from a semi join's right-hand side, if there can be one.
    pub fn deduplicated(self, join: SpecialJoin) -> Option<Path> {
        let is_semi =
            join.kind() == JoinKind::Semi && self.relids().is_subset_of(join.syn_righthand());
        let (root, cheapest) =
            (self.root(), self.cheapest_total_path().filter(|_| is_semi)?.as_ptr());
        // SAFETY: this is the call that `join_is_legal` makes, under the same conditions.
        unsafe {
            Some(root.path(pg_sys::create_unique_path(root.0, self.0, cheapest, join.0).as_mut()?))
        }
    }
}
