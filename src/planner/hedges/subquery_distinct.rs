//! `subquery_distinct`: a subquery's column has no more distinct values than the table it comes from.
//!
//! ```sql
//! SELECT * FROM pg_namespace n JOIN information_schema.key_column_usage k ON k.constraint_schema = n.nspname
//! ```
//!
//! ANALYZE stores that `nspname` is unique as a share of its table's rows, and PostgreSQL applies that
//! share to a subquery's rows. So it expects each schema to match one of the view's thousands of rows,
//! and a join that only multiplies them looks like the best filter to start with.

use super::Hedge;
use super::stages::Lasting;
use crate::pg::nodes::{Rel, Root};
use crate::pg::optimizer::distinct::{Lookup, Supplied};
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
        rels.iter().any(|&rel| rel.is_base() && is_subquery(rel)).then_some(())?;
        let has_acted = Rc::new(Cell::new(false));
        let own = has_acted.clone();
        let supplied = Supplied::by(move |&Lookup { table, asked_for, stored, .. }| {
            let is_multiplied = stored < 0.0 && asked_for.tuples() > table.tuples();
            own.set(own.get() || is_multiplied);
            is_multiplied.then(|| -stored * table.tuples())
        });
        Some(Box::new(move || {
            drop(supplied);
            has_acted.get()
        }))
    }
}
