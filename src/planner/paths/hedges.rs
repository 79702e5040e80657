//! Rebuilds an unfinished join whose paths would be slow if a small estimate were wrong, or right.

use crate::pg::guc;
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::steering::Method;
use qjoin_core::model::{Part, is_risky_rescan};

/// A side is worth skipping if it costs this much more than the one that may be empty.
const WORTH_SKIPPING: f64 = 200.0;
/// The plan that can skip it may cost this many times the other.
const PRICE_OF_SKIPPING: f64 = 1.1;

/// A finished input of a join.
#[derive(Clone, Copy)]
pub struct Built {
    pub rel: Rel,
    /// The model's view of it.
    pub part: Option<Part>,
}

impl Built {
    fn cost(self) -> f64 {
        self.rel.cheapest().map_or(0.0, |path| path.scan().cost)
    }
}

/// `inputs` are the pairs that the join was built from, the preferred first.
pub fn apply(root: Root, join: Rel, inputs: &[[Built; 2]]) {
    // Both hedges fall back on a hash join.
    if guc::cost_settings().enable_hashjoin {
        avoid_rescans(root, join, inputs);
        read_empty_side_first(root, join, inputs[0]);
    }
}

/// Builds the join again without the nested loops that the model's hedge forbids, if any has
/// won a place among its paths.
fn avoid_rescans(root: Root, join: Rel, inputs: &[[Built; 2]]) {
    let directions = || inputs.iter().flat_map(|&[a, b]| [[a, b], [b, a]]);
    let forbids = |outer: Built, inner: Built| {
        let is_one_row =
            || outer.part.map_or_else(|| root.has_one_row(outer.rel), |part| part.is_one_row);
        is_risky_rescan(outer.rel.rows(), inner.cost()) && !is_one_row()
    };
    let is_forbidden = |path: Path| {
        let Some([outer, inner]) = path.needless_rescan() else { return false };
        directions().any(|[a, b]| (a.rel, b.rel) == (outer.rel(), inner.rel()) && forbids(a, b))
    };
    if !join.paths().any(is_forbidden) {
        return;
    }

    join.retain_paths(|path| !path.is_nested_loop());
    for [left, right] in inputs {
        root.join_without_loops([left.rel, right.rel], None);
    }
    // Without a hash or merge join to fall back on, any nested loop will do.
    let has_other_method = join.is_self_contained();
    for [outer, inner] in directions() {
        let method =
            if has_other_method && forbids(outer, inner) { Method::Lookup } else { Method::Loop };
        root.add_loops(join, outer.rel, inner.rel, method);
    }
}

/// The model expects a side that is likely empty to spare the other. A hash join does that either way
/// round, but a nested loop or merge join reads its outer side first.
fn read_empty_side_first(root: Root, join: Rel, [a, b]: [Built; 2]) {
    let [cheap, costly] = if a.cost() < b.cost() { [a, b] } else { [b, a] };
    let may_be_empty = cheap.part.is_some_and(|part| part.may_be_empty);
    if !may_be_empty || costly.cost() < cheap.cost() + WORTH_SKIPPING {
        return;
    }
    let is_wasteful = |path: Path| {
        let starts_costly = path.sides().is_some_and(|[outer, _]| outer.rel() == costly.rel);
        starts_costly && path.needs_a_match() && !path.is_hash_join()
    };
    // The list is sorted by total cost.
    let cheapest = || join.paths().find(|path| path.parameters().is_none());
    let Some(wasteful) = cheapest().filter(|&path| is_wasteful(path)) else { return };

    let (paths, partial_paths) = (join.paths(), join.partial_paths());
    join.retain_paths(|_| false);
    root.join_without_loops([cheap.rel, costly.rel], Some(Method::Hash));
    let limit = PRICE_OF_SKIPPING * wasteful.scan().cost;
    let is_affordable = cheapest().is_some_and(|hashed| hashed.scan().cost < limit);
    join.add_paths(paths.filter(|&path| !(is_affordable && is_wasteful(path))), partial_paths);
}
