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

use super::rows_wanted;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::optimizer::join_methods::Method;

/// Lets the sort of ORDER BY happen at each table that has no such path yet, so that the joins need
/// make only the first rows. PostgreSQL does that only below a Gather Merge. Nothing may be built over
/// the tables yet.
pub fn offer_sorted_scans(root: Root, rels: &[Rel]) {
    let Some(key) = rows_wanted(root).and(root.query_pathkeys().next()) else { return };
    let is_sorted = |path: Path| path.param_info().is_none() && path.pathkeys().next() == Some(key);
    for &rel in rels.iter().filter(|rel| rel.is_base() && !rel.pathlist().any(is_sorted)) {
        rel.add_sorted_path(root, root.query_pathkeys());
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

/// Whether a finished plan has such a sort. A merge join's own sorts are PostgreSQL's.
pub fn is_in(plan: Statement, is_own: impl Fn(usize) -> bool) -> bool {
    let is_early = |join: &Plan| {
        join.is_join()
            && join.method() != Some(Method::Merge)
            && join.outer().is_some_and(Plan::is_sort)
    };
    let first_scan = |join: Plan| {
        std::iter::successors(Some(join), |node| node.children().next())
            .flat_map(Plan::scanned)
            .next()
    };
    plan.nodes().filter(is_early).filter_map(first_scan).any(is_own)
}
