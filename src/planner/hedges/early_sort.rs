//! `early_sort`: sorts below the last joins, so that those need make only the rows that a LIMIT reads.
//!
//! ```sql
//! SELECT o.id, p.name, c.name FROM orders o JOIN person p ON p.id = o.person_id
//! JOIN city c ON c.id = p.city_id JOIN line l ON l.orders_id = o.id
//! WHERE o.grade < 3 ORDER BY o.name LIMIT 20
//! ```
//!
//! Without an index on `name`, PostgreSQL joins all rows and sorts last. This offers it a sorted path for
//! `orders`, and leaves the choice to its costing.

use super::Hedge;
use super::stages::{Join, ModelRules, Offers, Planned, rows_wanted};
use crate::pg::nodes::plan::Plan;
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::optimizer::join_methods::Method;
use crate::planner::estimates::correction::Correction;

pub struct EarlySort;

impl Hedge for EarlySort {
    fn name(&self) -> &'static str {
        "early_sort"
    }

    /// An order does not say where to sort, so without this a pin could not repeat its plan.
    fn serves_written_orders(&self) -> bool {
        true
    }

    /// Offers each table in the order of ORDER BY, unless it has such a path. PostgreSQL does that only
    /// below a Gather Merge.
    fn before_joins(&self, root: Root, rels: &[Rel], offers: &Offers) -> Vec<Correction> {
        if let Some(key) = rows_wanted(root).and(root.query_pathkeys().next()) {
            let is_sorted =
                |path: Path| path.param_info().is_none() && path.pathkeys().next() == Some(key);
            for &rel in rels.iter().filter(|rel| rel.is_base() && !rel.pathlist().any(is_sorted)) {
                offers.add(rel.add_sorted_path(root, root.query_pathkeys()));
            }
        }
        Vec::new()
    }

    fn extend_model(&self, rules: &mut ModelRules) {
        rules.sorts_early = true;
    }

    fn after_join(&self, join: &mut Join) -> bool {
        if !join.is_top && (join.sorts_midway || rows_wanted(join.root).is_some()) {
            join.offers.add(join.rel.add_sorted_path(join.root, join.root.query_pathkeys()));
        }
        false
    }

    /// It has acted only if the plan has taken an offer. A merge join would have sorted anyway.
    fn after_planning(&self, &Planned { plan, offers, .. }: &Planned) -> bool {
        let has_taken_one = |join: Plan| {
            join.method().is_some_and(|method| method != Method::Merge)
                && join.outer().is_some_and(|outer| outer.is_sort() && offers.has(outer))
        };
        !offers.is_empty() && plan.nodes().any(has_taken_one)
    }
}

/// Whether it sorts where stock PostgreSQL cannot, which is neither for a merge join nor in workers.
pub fn sorts_midway(top: Path) -> bool {
    let is_sorted_for = |join: Path| {
        join.sides()
            .is_some_and(|[outer, _]| outer.is_sort() && outer.rel().partial_pathlist().is_empty())
    };
    top.outer_sides().any(|join| !join.is_merge_join() && is_sorted_for(join))
}
