//! `subquery_distinct`: a subquery's column has no more distinct values than the table it comes from.
//!
//! ```sql
//! SELECT * FROM pg_namespace n JOIN information_schema.key_column_usage k ON k.constraint_schema = n.nspname
//! ```
//!
//! ANALYZE stores that `nspname` is unique as a share of its table's rows, and PostgreSQL applies that
//! share to a subquery's rows. So it expects each schema to match one of the view's thousands of rows,
//! and a join that only multiplies them looks like the best filter to start with.
//!
//! A partitioned table gets the counts of its one partition that is read, if it has none itself. Autovacuum
//! never analyses it, and PostgreSQL then guesses that each key matches one in 200 of its rows.

use crate::pg::nodes::planner::Rel;
use crate::pg::optimizer::distinct::{DistinctRule, StatisticsLookup};
use crate::planner::hedges::Hedge;
use pgrx::pg_sys::RTEKind;

pub struct SubqueryDistinct;

impl Hedge for SubqueryDistinct {
    fn count_distinct(&self, rels: &[Rel]) -> Option<DistinctRule> {
        let is_subquery =
            |rel: Rel| matches!(rel.entry().kind(), RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE);
        let is_indirect =
            |&rel: &Rel| rel.is_base() && (is_subquery(rel) || rel.only_partition().is_some());
        rels.iter().any(is_indirect).then(|| Box::new(count_in_table) as _)
    }
}

fn count_in_table(lookup: &StatisticsLookup) -> Option<f64> {
    let &StatisticsLookup { table, tuples, stored, is_of_partition, .. } = lookup;
    let is_multiplied = stored < 0.0 && tuples > table.tuples();
    let count = if stored < 0.0 { -stored * table.tuples() } else { stored };
    (is_multiplied || (is_of_partition && stored != 0.0)).then_some(count)
}
