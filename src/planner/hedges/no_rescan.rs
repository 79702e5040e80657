//! `no_rescan`: does not read a whole inner side again for each of a few estimated rows.
//!
//! ```sql
//! SELECT * FROM orders o JOIN city c ON c.day = o.day WHERE o.name = 'orders 7' AND o.grade = 7
//! ```
//!
//! If `orders` is estimated at one row, a nested loop over all of `city` is a little cheaper than a hash
//! join, and far dearer if the filters keep thousands of rows. A unique key, which proves the
//! one row, lifts the rule. The model follows it too: see `qjoin_core::model::is_risky_rescan`.
//!
//! Nor may a nested loop repeat work that PostgreSQL takes to be free: filling a hash table for each of many
//! rows, or scanning a table that the statement itself fills.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::Method;
use crate::pg::nodes::planner::Rel;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::{Built, BuiltJoin, ModelRules, directions, rows_wanted};
use qjoin_core::model::is_risky_rescan;

pub struct NoRescan;

impl Hedge for NoRescan {
    fn extend_model(&self, rules: &mut ModelRules, _: &[Correction]) {
        rules.avoids_rescans = true;
    }

    fn choose_paths(&self, join: &mut BuiltJoin) -> bool {
        replace_loops(join.rel, join.inputs)
    }
}

/// Whether a nested loop must not read all of `inner` for each row of `outer`.
pub fn forbids_rescan(outer: Built, inner: Built) -> bool {
    let root = outer.rel.root();
    let is_doubtful = |few: Built, other: Built| {
        let other_cost = other.rel.cheapest_total_path().map_or(0.0, |path| path.cost());
        is_risky_rescan(few.rel.rows(), other_cost) && !few.is_one_row()
    };
    // A loop over a small inner join is no cheaper than hashing it, so it needs an order or a LIMIT.
    let has_no_use =
        || !inner.rel.is_base() && root.tuple_fraction() == 0.0 && root.query_pathkeys().is_empty();
    is_doubtful(outer, inner)
        || (has_no_use() && is_doubtful(inner, outer))
        || (inner.rel.is_inserted_into() && !outer.is_one_row())
}

/// Whether it is a nested loop that takes over twice its cost, by building hash tables for each row.
pub fn rebuilds_too_often(path: Path) -> bool {
    let Some([outer, inner]) = path.sides().filter(|_| path.is_nested_loop()) else { return false };
    let share = rows_wanted(path.rel().root()).map_or(1.0, |rows| (rows / path.rows()).min(1.0));
    inner.required_outer().overlaps(outer.rel().relids())
        && (share * outer.rows() - 1.0) * inner.uncharged_rebuilding() > path.cost()
}

/// Builds the join again without the forbidden nested loops, if any has won a place among its paths.
fn replace_loops(join: Rel, inputs: &[[Built; 2]]) -> bool {
    let is_forbidden = |path: &Path| {
        let Some([outer, inner]) = path.needless_rescan() else { return false };
        directions(inputs)
            .any(|[a, b]| (a.rel, b.rel) == (outer.rel(), inner.rel()) && forbids_rescan(a, b))
    };
    let rebuilding: Vec<_> = (join.pathlist().chain(join.partial_pathlist()))
        .filter(|&path| rebuilds_too_often(path))
        .filter_map(|path| Some(path.sides()?.map(Path::rel)))
        .collect();
    if rebuilding.is_empty() && !join.pathlist().any(|path| is_forbidden(&path)) {
        return false;
    }

    // More outer rows than estimated only make a LIMIT end such a loop sooner.
    let root = join.root();
    let is_limited = rows_wanted(root).is_some_and(|rows| rows < join.rows());
    let streams =
        |path: &Path| is_limited && path.pathkeys().next() == root.query_pathkeys().next();
    let streaming: Vec<_> = join.plain_paths().filter(streams).filter(is_forbidden).collect();
    let streaming = join.take_paths(|path| streaming.contains(&path));

    join.take_paths(Path::is_nested_loop);
    for [left, right] in inputs {
        left.rel.join_without_loops(right.rel, None);
    }
    // Without a hash or merge join to fall back on, any nested loop will do.
    let has_other_method = join.is_self_contained();
    for [outer, inner] in directions(inputs) {
        if !(has_other_method && rebuilding.contains(&[outer.rel, inner.rel])) {
            let is_lookup = has_other_method && forbids_rescan(outer, inner);
            let method = if is_lookup { Method::Lookup } else { Method::Loop };
            join.add_method(outer.rel, inner.rel, method);
        }
    }

    // One that is cheaper in total as well would be taken by a plan that reads all rows.
    let least = join.plain_paths().next().map_or(f64::INFINITY, Path::cost);
    join.add_paths(streaming.into_iter().filter(|spare| spare.cost > least));
    true
}
