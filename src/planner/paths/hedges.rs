//! Rebuilds an unfinished join whose method would be slow if an estimate were wrong.

use super::fast_starts;
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::optimizer::join_methods::Method;
use crate::pg::utils::guc;
use qjoin_core::model::{Part, is_risky_rescan};

/// With this many inner rows for each outer one, a single key may hold a large share of them.
const MANY_DUPLICATES: f64 = 4.0;
/// Lookups that avoid them may cost this many times as much.
const LOOKUP_PREMIUM: f64 = 1.5;

/// A finished input of a join.
#[derive(Clone, Copy)]
pub struct Built {
    pub rel: Rel,
    /// The model's view of it.
    pub part: Option<Part>,
}

/// Each pair of inputs, either way round.
pub fn directions(inputs: &[[Built; 2]]) -> impl Iterator<Item = [Built; 2]> {
    inputs.iter().flat_map(|&[a, b]| [[a, b], [b, a]])
}

/// Whether a nested loop must not read all of `inner` for each row of `outer`.
pub fn forbids_rescan(root: Root, outer: Built, inner: Built) -> bool {
    let is_doubtful = |few: Built, other: Built| {
        let is_one_row =
            || few.part.map_or_else(|| root.has_one_row(few.rel), |part| part.is_one_row);
        let other_cost = other.rel.cheapest_total_path().map_or(0.0, |path| path.scan().cost);
        is_risky_rescan(few.rel.rows(), other_cost) && !is_one_row()
    };
    // A loop over a small inner join is no cheaper than hashing it, so it needs an order or a LIMIT.
    let has_no_use =
        || !inner.rel.is_base() && root.tuple_fraction() == 0.0 && root.query_pathkeys().is_empty();
    is_doubtful(outer, inner) || (has_no_use() && is_doubtful(inner, outer))
}

/// Builds the join again without the forbidden nested loops, if any has won a place among its paths.
/// `inputs` are the pairs that it was built from.
pub fn avoid_rescans(root: Root, join: Rel, inputs: &[[Built; 2]]) {
    let is_forbidden = |path: &Path| {
        let Some([outer, inner]) = path.needless_rescan() else { return false };
        directions(inputs).any(|[a, b]| {
            (a.rel, b.rel) == (outer.rel(), inner.rel()) && forbids_rescan(root, a, b)
        })
    };
    if !join.pathlist().any(|path| is_forbidden(&path)) {
        return;
    }

    // More outer rows than estimated only make a LIMIT end such a loop sooner.
    let is_limited = fast_starts::rows_wanted(root).is_some_and(|rows| rows < join.rows());
    let streams =
        |path: &Path| is_limited && path.pathkeys().next() == root.query_pathkeys().next();
    let streaming: Vec<_> = join.plain_paths().filter(streams).filter(is_forbidden).collect();

    join.retain_paths(|path| !path.is_nested_loop());
    for [left, right] in inputs {
        root.join_without_loops([left.rel, right.rel], None);
    }
    // Without a hash or merge join to fall back on, any nested loop will do.
    let has_other_method = join.is_self_contained();
    for [outer, inner] in directions(inputs) {
        let is_lookup = has_other_method && forbids_rescan(root, outer, inner);
        root.add_loops(
            join,
            outer.rel,
            inner.rel,
            if is_lookup { Method::Lookup } else { Method::Loop },
        );
    }

    if let Some(cheapest) = join.plain_paths().next() {
        streaming.iter().for_each(|path| path.cost_more_than(cheapest));
        join.add_paths(streaming, []);
    }
}

/// Under a LIMIT, lets EXISTS look its keys up instead of merging. A merge reads every duplicate of
/// the first keys, and those may be the common ones.
pub fn avoid_merging_duplicates(root: Root, join: Rel) {
    if fast_starts::rows_wanted(root).is_none() || !guc::cost_settings().enable_nestloop {
        return;
    }
    let lookups_for = |merge: Path| {
        let [outer, inner] = merge.sides()?.map(Path::rel);
        (inner.rows() > MANY_DUPLICATES * outer.rows()).then_some(())?;
        let is_about_as_good = |path: &Path| {
            path.param_info().is_none()
                && path.begins_with(merge.pathkeys())
                && path.scan().cost <= LOOKUP_PREMIUM * merge.scan().cost
                && path.scan().startup <= LOOKUP_PREMIUM * merge.scan().startup + 1.0
        };
        Some((merge, root.trial_paths(join, outer, inner, Method::Lookup).find(is_about_as_good)?))
    };
    let merges = join.plain_paths().filter(|path| path.is_merge_join() && path.stops_at_a_match());
    let (merges, lookups): (Vec<_>, Vec<_>) = merges.filter_map(lookups_for).unzip();
    if !merges.is_empty() {
        join.retain_paths(|path| !merges.contains(&path));
        join.add_paths(lookups, []);
    }
}
