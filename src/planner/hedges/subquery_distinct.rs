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
    fn name(&self) -> &'static str {
        "subquery_distinct"
    }

    /// A rule slows each lookup of statistics, so a search of plain tables gets none.
    fn count_distinct(&self, rels: &[Rel]) -> Option<DistinctRule> {
        if !rels.iter().any(|&rel| stands_for_another_table(rel)) {
            return None;
        }
        Some(Box::new(count_in_table))
    }
}

/// Whether the statistics of the relation's columns may be another table's.
fn stands_for_another_table(rel: Rel) -> bool {
    if !rel.is_base() {
        return false;
    }
    let is_subquery = matches!(rel.entry().kind(), RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE);
    is_subquery || rel.only_partition().is_some()
}

/// The number of distinct values that a column has in its own table. `None` where PostgreSQL's count can stay.
fn count_in_table(lookup: &StatisticsLookup) -> Option<f64> {
    let table_rows = lookup.table.tuples();
    // A negative `stadistinct` is a share of the rows, and 0 means that it is unknown.
    let is_share = lookup.stored < 0.0;
    let is_multiplied = is_share && lookup.tuples > table_rows;
    let is_borrowed = lookup.is_of_partition && lookup.stored != 0.0;
    if !is_multiplied && !is_borrowed {
        return None;
    }
    Some(if is_share { -lookup.stored * table_rows } else { lookup.stored })
}
