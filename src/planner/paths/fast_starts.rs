//! The paths of a join whose first rows are all that a LIMIT reads.
//!
//! PostgreSQL takes the same share of a plan's whole cost as the LIMIT takes of its rows. That is far
//! too little if one row in the middle of the plan fans out into all the others: the result has to
//! wait for that row, and for the end of the scan if there is none.

use super::forecast::Forecast;
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::utils::guc;
use qjoin_core::graph::Scan;

/// The chance that a join which is estimated at one row has none.
const CHANCE_OF_NO_ROW: f64 = 0.4;
/// A merge join's side with under this share of the other's rows may hold only a corner of its keys.
const SPARSE: f64 = 0.001;
/// A path is dropped if its first rows cost this many times another's.
const CLEARLY_SLOWER: f64 = 1.1;
/// If the LIMIT is never reached, a path may cost this many times the one that it replaces.
const MOST_REGRET: f64 = 2.0;
/// A sort that is done within this share of the cost of sorting last may risk more. It has
/// probably displaced a path from an index, on which PostgreSQL would have bet as much.
const SOON: f64 = 0.1;
const MOST_REGRET_IF_SOON: f64 = 10.0;

/// The rows that a LIMIT reads of this query level's join, if they are the join's own.
pub fn rows_wanted(root: Root) -> Option<f64> {
    let query = root.query();
    let needs_more = query.has_aggregates()
        || query.has_windows()
        || !query.grouping().is_empty()
        || !query.distinct().is_empty();
    Some(root.tuple_fraction()).filter(|&rows| rows >= 1.0 && !needs_more)
}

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

/// Drops the paths that would win only by a discount that they cannot earn. The cheapest in total stays.
pub fn drop_false_ones(root: Root, join: Rel, forecast: &mut Forecast) {
    let is_whole = root.base_relids().is_subset_of(join.relids());
    let (Some(wanted), Some(cheapest), true) =
        (rows_wanted(root), join.cheapest_total_path(), is_whole)
    else {
        return;
    };
    let top_n_sort = guc::cost_settings().top_n_row_cost(wanted) * join.rows();

    // Stock PostgreSQL has no sort midway, so it risks no more than the cheapest path costs.
    let safe_cost = cheapest.scan().cost + top_n_sort;
    let is_gamble = |path: Path| {
        let starts_soon = path.scan().startup < SOON * safe_cost;
        let regret = if starts_soon { MOST_REGRET_IF_SOON } else { MOST_REGRET };
        path.scan().cost > regret * safe_cost && sorts_midway(path)
    };
    let is_kept = |path: Path| path == cheapest || !is_gamble(path);
    let start = |path: Path| {
        let (waste, total) = (forecast.waste(path), path.scan().cost);
        let unsorted = waste + path.scan().startup + first_rows(path, wanted);
        let is_sorted = path.begins_with(root.query_pathkeys());
        Start {
            path,
            total,
            unsorted,
            wait: if is_sorted { unsorted } else { waste + total + top_n_sort },
        }
    };
    let starts: Vec<_> = join.plain_paths().filter(|&path| is_kept(path)).map(start).collect();
    let is_beaten = |own: &Start| {
        starts.iter().any(|other| {
            other.wait * CLEARLY_SLOWER < own.unsorted && other.total <= MOST_REGRET * own.total
        })
    };
    join.keep_paths(|path| {
        path == cheapest
            || path.param_info().is_some()
            || starts.iter().any(|start| start.path == path && !is_beaten(start))
    });
}

/// One path's way to the wanted rows.
struct Start {
    path: Path,
    total: f64,
    /// The cost of that many rows in its own order, which an incremental sort may make do with.
    unsorted: f64,
    wait: f64,
}

/// Drops from an unfinished join the paths that start at once, but are slower than another even to
/// their first row. A hash or merge join tries only the input that starts soonest beside the cheapest,
/// so they would hide the other.
pub fn drop_idle_ones(root: Root, join: Rel) {
    if rows_wanted(root).is_none() {
        return;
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
}

fn outer_sides(top: Path) -> impl Iterator<Item = Path> {
    std::iter::successors(Some(top), |path| Some(path.sides()?[0]))
}

/// Whether it sorts where stock PostgreSQL cannot, which is neither for a merge join nor in workers.
fn sorts_midway(top: Path) -> bool {
    let is_sorted_for = |join: Path| {
        join.sides()
            .is_some_and(|[outer, _]| outer.is_sort() && outer.rel().partial_pathlist().is_empty())
    };
    outer_sides(top).any(|join| !join.is_merge_join() && is_sorted_for(join))
}

/// What a path's first rows cost after its start-up.
fn first_rows(top: Path, mut rows: f64) -> f64 {
    let run = |path: Path| path.scan().cost - path.scan().startup;
    let mut cost = 0.0;
    for path in outer_sides(top) {
        let share = (rows / (path.rows() + 1.0)).min(1.0);
        let Some([outer, inner]) = path.sides() else { return cost + share * run(path) };

        let (mut outer_share, mut inner_share) = (share, share);
        if path.is_merge_join() {
            let until_a_match = |own: Path, other: Path| match other.rows() < SPARSE * own.rows() {
                true => share.max(0.5),
                false => share,
            };
            (outer_share, inner_share) = (until_a_match(outer, inner), until_a_match(inner, outer));
        } else if path.is_nested_loop() && path.needs_rows_of()[1] && is_one_joined_row(inner) {
            outer_share = share.max(CHANCE_OF_NO_ROW);
        }
        cost += share * (run(path) - run(outer) - run(inner)).max(0.0) + inner_share * run(inner);
        rows = (outer_share * outer.rows()).max(1.0);
    }
    cost
}

fn is_one_joined_row(path: Path) -> bool {
    path.param_info().is_none() && !path.rel().is_base() && path.rows() <= 1.0
}
