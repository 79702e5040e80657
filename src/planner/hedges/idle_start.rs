//! `idle_start`: drops a path that only seems to start fast.

use super::early_sort::sorts_midway;
use super::rows_wanted;
use crate::pg::nodes::{Path, Rel, Root};
use qjoin_core::graph::Scan;

/// Drops from an unfinished join the paths that start at once, but are slower than another even to
/// their first row. A hash or merge join tries only the input that starts soonest beside the cheapest,
/// so they would hide the other.
pub fn apply(root: Root, join: Rel) -> bool {
    if rows_wanted(root).is_none() {
        return false;
    }
    let first_row = |path: Path| {
        let Scan { startup, cost } = path.scan();
        startup + (cost - startup) / path.rows().max(1.0)
    };
    let hides = |own: Path, other: Path| {
        own.scan().startup < other.scan().startup
            && own.scan().cost > other.scan().cost
            && first_row(own) > first_row(other)
            && other.begins_with(own.pathkeys())
            && (own.pathkeys().is_empty() || !sorts_midway(other))
            && other.is_parallel_safe() >= own.is_parallel_safe()
    };
    let idle: Vec<_> = join
        .plain_paths()
        .filter(|&own| join.plain_paths().any(|other| hides(own, other)))
        .collect();
    if !idle.is_empty() {
        join.retain_paths(|path| !idle.contains(&path));
    }
    !idle.is_empty()
}
