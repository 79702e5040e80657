//! Joins in which most outer rows find nothing. PostgreSQL prices each lookup as if it found a row,
//! even by a key that an earlier LEFT JOIN has mostly left NULL.

use crate::pg::nodes::{Path, Rel, Root, SpecialJoin};
use crate::pg::utils::overriding::Override;
use crate::planner::estimates::unmatched::Unmatched;
use qjoin_core::graph::{JoinKind, Scan};
use qjoin_core::model::PENALTY;

/// The least share of lookups that is believed to find a row, and to have a key at all.
const LEAST_FOUND: f64 = 0.2;
const LEAST_PRESENT: f64 = 0.01;
/// Where more of a cost or of the rows would be left, PostgreSQL's figure stays.
const CLEARLY_LESS: f64 = 0.4;

pub struct Misses {
    root: Root,
    unmatched: Unmatched,
}

impl Misses {
    pub fn new(root: Root) -> Self {
        Self { root, unmatched: Unmatched::new(root) }
    }

    /// Gives the lookups from `outer` into `inner` their average cost, until the result is dropped.
    pub fn discount(&mut self, outer: Rel, inner: Rel) -> Vec<[Override<f64>; 2]> {
        let is_lookup = |path: &Path| {
            path.required_outer().overlaps(outer.relids()) && path.scan().cost < PENALTY
        };
        let discounted = |path: Path| {
            let first =
                first_scan(path).filter(|scan| scan.required_outer().overlaps(outer.relids()))?;
            let present = self.unmatched.present_share(first.required_outer(), outer.relids());
            let (found, probe) = (self.found_share(outer, path, first), first.scan().cost);
            // The rest of a sub-join runs only if its first scan finds a row.
            let average = |cost: f64| {
                present.max(LEAST_PRESENT) * (cost.min(probe) + found * (cost - probe).max(0.0))
            };
            let Scan { startup, cost } = path.scan();
            (average(cost) < CLEARLY_LESS * cost)
                .then(|| path.with_costs(Scan { startup: average(startup), cost: average(cost) }))
        };
        inner.pathlist().filter(is_lookup).filter_map(discounted).collect()
    }

    fn found_share(&self, outer: Rel, path: Path, first: Path) -> f64 {
        // PostgreSQL has a discount of its own for a search that stops at the first of many rows.
        let stops_early = |join: SpecialJoin| {
            matches!(join.kind(), JoinKind::Semi | JoinKind::Anti)
                && join.right().overlaps(path.rel().relids())
                && !join.right().overlaps(outer.relids())
                && path.rows() > 1.0
        };
        if first == path || first.rows() > 1.0 || self.root.special_joins().any(stops_early) {
            return 1.0;
        }
        self.root.rows_per_lookup(first).clamp(LEAST_FOUND, 1.0)
    }

    /// Takes from a finished left join of these inputs the rows that it would make for NULL keys.
    pub fn resize(&mut self, join: Rel, [kept, nullable]: [Rel; 2]) {
        let is_made_here = |special: &SpecialJoin| {
            special.kind() == JoinKind::Left
                && special.is_strict()
                && special.left().is_subset_of(kept.relids())
                && special.min_righthand().is_subset_of(nullable.relids())
        };
        if kept.rows() < CLEARLY_LESS * join.rows()
            && let Some(special) = self.root.special_joins().find(is_made_here)
        {
            let present = self.unmatched.present_share(special.left(), kept.relids());
            if present < CLEARLY_LESS {
                join.set_rows((1.0 - present) * kept.rows() + present * join.rows());
            }
        }
    }
}

/// The index scan without whose rows the path ends at once.
fn first_scan(mut path: Path) -> Option<Path> {
    while let Some([outer, inner]) = path.sides() {
        path = match path.needs_rows_of() {
            [_, true] if path.is_hash_join() && inner.param_info().is_some() => inner,
            [true, _] => outer,
            _ => return None,
        };
    }
    path.is_index_scan().then_some(path)
}
