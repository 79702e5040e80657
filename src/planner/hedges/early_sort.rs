//! `early_sort`: sorts below the last joins.

use super::rows_wanted;
use crate::pg::nodes::{Path, Rel, Root};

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

pub fn outer_sides(top: Path) -> impl Iterator<Item = Path> {
    std::iter::successors(Some(top), |path| Some(path.sides()?[0]))
}

/// Whether it sorts where stock PostgreSQL cannot, which is neither for a merge join nor in workers.
pub fn sorts_midway(top: Path) -> bool {
    let is_sorted_for = |join: Path| {
        join.sides()
            .is_some_and(|[outer, _]| outer.is_sort() && outer.rel().partial_pathlist().is_empty())
    };
    outer_sides(top).any(|join| !join.is_merge_join() && is_sorted_for(join))
}
