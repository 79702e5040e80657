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

use super::Hedge;
use super::stages::Lasting;
use crate::pg::optimizer::distinct::{StatisticsLookup, Supplied};
use crate::pg::{Rel, Root};
use pgrx::pg_sys::RTEKind;
use std::cell::Cell;
use std::rc::Rc;

pub struct SubqueryDistinct;

impl Hedge for SubqueryDistinct {
    fn name(&self) -> &'static str {
        "subquery_distinct"
    }

    fn begin_search(&self, root: Root, rels: &[Rel]) -> Option<Lasting> {
        let is_subquery = |rel: Rel| {
            matches!(root.entry(rel.relid()).kind(), RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE)
        };
        let is_indirect = |rel: Rel| is_subquery(rel) || root.only_partition(rel).is_some();
        rels.iter().any(|&rel| rel.is_base() && is_indirect(rel)).then_some(())?;
        let has_acted = Rc::new(Cell::new(false));
        let own = has_acted.clone();
        let supplied = Supplied::by(
            move |&StatisticsLookup { table, asked_for, stored, is_of_partition, .. }| {
                let is_multiplied = stored < 0.0 && asked_for.tuples() > table.tuples();
                let acts = is_multiplied || (is_of_partition && stored != 0.0);
                own.set(own.get() || acts);
                acts.then(|| if stored < 0.0 { -stored * table.tuples() } else { stored })
            },
        );
        Some(Box::new(move || {
            drop(supplied);
            has_acted.get()
        }))
    }
}
