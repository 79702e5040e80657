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
use crate::pg::optimizer::paths::Spare;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::{Built, BuiltJoin, directions, rows_wanted};
use qjoin_core::model::is_risky_rescan;

pub struct NoRescan;

impl Hedge for NoRescan {
    fn name(&self) -> &'static str {
        "no_rescan"
    }

    /// Builds the join again if a forbidden loop has won a place among its paths. Dropping that loop would
    /// not do, because `add_path` has freed the paths that lost to it.
    fn choose_paths(&self, join: &mut BuiltJoin) -> bool {
        let rebuilding = rebuilding_loops(join.rel);
        let is_forbidden = |path: Path| is_forbidden_rescan(path, join.inputs);
        if rebuilding.is_empty() && !join.rel.pathlist().any(is_forbidden) {
            return false;
        }
        let limited_loops = take_limited_loops(join.rel, join.inputs);
        build_with_allowed_loops(join.rel, join.inputs, &rebuilding);

        // The loops that a LIMIT ends early come back, but not one that is the cheapest in total as well. That
        // would also be taken by a plan that reads all rows.
        let least_cost = join.rel.plain_paths().next().map_or(f64::INFINITY, Path::cost);
        join.rel.add_paths(limited_loops.into_iter().filter(|spare| spare.cost > least_cost));
        true
    }
}

/// Whether a nested loop must not read all of `inner` for each row of `outer`.
pub fn forbids_rescan(outer: Built, inner: Built) -> bool {
    if is_doubtfully_small(outer, inner) {
        return true;
    }
    // A loop over a small inner join is no cheaper than hashing it, so it needs an order or a LIMIT.
    let root = outer.rel.root();
    let has_no_use =
        !inner.rel.is_base() && root.tuple_fraction() == 0.0 && root.query_pathkeys().is_empty();
    if has_no_use && is_doubtfully_small(inner, outer) {
        return true;
    }
    // Each scan of a table that the statement fills has more new rows to pass over.
    inner.rel.is_inserted_into() && !outer.is_one_row()
}

/// Whether `side` has few rows only by its estimate, and each further row would cost a long run over `other`.
fn is_doubtfully_small(side: Built, other: Built) -> bool {
    let other_cost = other.rel.cheapest_total_path().map_or(0.0, Path::cost);
    is_risky_rescan(side.rel.rows(), other_cost) && !side.is_one_row()
}

/// Whether it is a nested loop that takes over twice its cost, by building hash tables for each row.
pub fn rebuilds_too_often(path: Path) -> bool {
    if !path.is_nested_loop() {
        return false;
    }
    let Some([outer, inner]) = path.sides() else {
        return false;
    };
    if !inner.required_outer().overlaps(outer.rel().relids()) {
        return false;
    }
    let share_read = match rows_wanted(path.rel().root()) {
        Some(wanted) => (wanted / path.rows()).min(1.0),
        None => 1.0,
    };
    // PostgreSQL does charge for the first run.
    let rescans = share_read * outer.rows() - 1.0;
    rescans * inner.uncharged_rebuilding() > path.cost()
}

/// The outer and inner relation of each of the join's loops that builds hash tables too often.
fn rebuilding_loops(join: Rel) -> Vec<[Rel; 2]> {
    let mut found = Vec::new();
    for path in join.pathlist().chain(join.partial_pathlist()) {
        if rebuilds_too_often(path)
            && let Some([outer, inner]) = path.sides()
        {
            found.push([outer.rel(), inner.rel()]);
        }
    }
    found
}

/// Whether the path is a loop that `forbids_rescan` rules out, and that a hash join could replace.
fn is_forbidden_rescan(path: Path, inputs: &[[Built; 2]]) -> bool {
    let Some([outer_path, inner_path]) = path.needless_rescan() else {
        return false;
    };
    directions(inputs).any(|[outer, inner]| {
        outer.rel == outer_path.rel()
            && inner.rel == inner_path.rel()
            && forbids_rescan(outer, inner)
    })
}

/// Takes out of the join the forbidden loops whose rows can go straight to a LIMIT. They are safe, because more
/// outer rows than estimated only make the LIMIT end them sooner.
fn take_limited_loops(join: Rel, inputs: &[[Built; 2]]) -> Vec<Spare> {
    let root = join.root();
    let is_limited = rows_wanted(root).is_some_and(|wanted| wanted < join.rows());
    if !is_limited {
        return Vec::new();
    }
    let first_key = root.query_pathkeys().next();
    let is_limited_loop =
        |&path: &Path| path.pathkeys().next() == first_key && is_forbidden_rescan(path, inputs);
    let limited: Vec<_> = join.plain_paths().filter(is_limited_loop).collect();
    join.take_paths(|path| limited.contains(&path))
}

/// Replaces an unfinished join's nested loops by its other methods and the loops that are allowed.
/// `rebuilding` comes from `rebuilding_loops`.
fn build_with_allowed_loops(join: Rel, inputs: &[[Built; 2]], rebuilding: &[[Rel; 2]]) {
    join.take_paths(Path::is_nested_loop);
    for [left, right] in inputs {
        left.rel.join_without_loops(right.rel, None);
    }
    let has_other_method = join.is_self_contained();
    for [outer, inner] in directions(inputs) {
        let method = if !has_other_method {
            // Without a hash or merge join to fall back on, any nested loop will do.
            Method::Loop
        } else if rebuilding.contains(&[outer.rel, inner.rel]) {
            continue;
        } else if forbids_rescan(outer, inner) {
            Method::Lookup
        } else {
            Method::Loop
        };
        join.add_method(outer.rel, inner.rel, method);
    }
}
