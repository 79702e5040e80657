//! The paths of a join whose first rows are all that a LIMIT reads.
//!
//! PostgreSQL takes the same share of a plan's whole cost as the LIMIT takes of its rows. That is far
//! too little if one row in the middle of the plan fans out into all the others: the result has to
//! wait for that row, and for the end of the scan if there is none.

use crate::pg::guc;
use crate::pg::nodes::{Path, Rel, Root};

/// The chance that a join which is estimated at one row has none.
const CHANCE_OF_NO_ROW: f64 = 0.4;
/// A merge join's side with under this share of the other's rows may hold only a corner of its keys.
const SPARSE: f64 = 0.001;
/// A path is dropped if its first rows cost this many times another's.
const CLEARLY_SLOWER: f64 = 1.1;
/// If the LIMIT is never reached, a path may cost this many times the one that it replaces.
const MOST_REGRET: f64 = 2.0;

/// The rows that a LIMIT reads of this query level's join, if they are the join's own.
fn rows_wanted(root: Root) -> Option<f64> {
    let query = root.query();
    let needs_more = query.has_aggregates()
        || query.has_windows()
        || !query.grouping().is_empty()
        || !query.distinct().is_empty();
    Some(root.tuple_fraction()).filter(|&rows| rows >= 1.0 && !needs_more)
}

/// Lets the sort of ORDER BY happen here, so that the joins above need make only the first rows.
/// PostgreSQL does that only below a Gather Merge. Nothing may be built over the relation yet.
pub fn offer_sorted(root: Root, rel: Rel) {
    if rows_wanted(root).is_some() && !root.wanted_order().is_empty() {
        rel.add_sorted_path(root, root.wanted_order());
    }
}

/// The same for each table that has no such path yet.
pub fn offer_sorted_scans(root: Root, rels: &[Rel]) {
    let Some(key) = root.wanted_order().next() else { return };
    let is_sorted = |path: Path| path.parameters().is_none() && path.order().next() == Some(key);
    for &rel in rels.iter().filter(|rel| rel.is_base() && !rel.paths().any(is_sorted)) {
        offer_sorted(root, rel);
    }
}

/// Drops the paths that would win only by a discount that they cannot earn. The cheapest in total stays.
pub fn drop_false_ones(root: Root, join: Rel) {
    let is_whole = root.base_relids().is_subset_of(join.relids());
    let (Some(wanted), Some(cheapest), true) = (rows_wanted(root), join.cheapest(), is_whole)
    else {
        return;
    };
    let top_n_sort =
        2.0 * guc::cost_settings().cpu_operator_cost * (2.0 * wanted).log2() * join.rows();
    let wait = |path: Path| match path.begins_with(root.wanted_order()) {
        true => path.scan().startup + first_rows(path, wanted),
        false => path.scan().cost + top_n_sort,
    };

    // Stock PostgreSQL has no sort midway, so it risks no more than the cheapest path costs.
    let is_gamble = |path: Path| {
        path.scan().cost > MOST_REGRET * (cheapest.scan().cost + top_n_sort) && sorts_midway(path)
    };
    let rivals: Vec<_> = (join.paths())
        .filter(|&path| path.parameters().is_none() && !is_gamble(path))
        .map(|path| (wait(path), path.scan().cost))
        .collect();
    let is_beaten = |path: Path| {
        let (own, total) = (path.scan().startup + first_rows(path, wanted), path.scan().cost);
        rivals
            .iter()
            .any(|&(wait, cost)| wait * CLEARLY_SLOWER < own && cost <= MOST_REGRET * total)
    };
    let is_false = |path: Path| {
        path != cheapest && path.parameters().is_none() && (is_gamble(path) || is_beaten(path))
    };
    if join.paths().any(is_false) {
        join.keep_paths(|path| !is_false(path));
    }
}

fn outer_sides(top: Path) -> impl Iterator<Item = Path> {
    std::iter::successors(Some(top), |path| Some(path.sides()?[0]))
}

fn sorts_midway(path: Path) -> bool {
    outer_sides(path).any(Path::is_sort)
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
        } else if path.is_nested_loop() && path.needs_a_match() && is_one_joined_row(inner) {
            outer_share = share.max(CHANCE_OF_NO_ROW);
        }
        cost += share * (run(path) - run(outer) - run(inner)).max(0.0) + inner_share * run(inner);
        rows = (outer_share * outer.rows()).max(1.0);
    }
    cost
}

fn is_one_joined_row(path: Path) -> bool {
    path.parameters().is_none() && !path.rel().is_base() && path.rows() <= 1.0
}
