//! `merge_duplicates`: looks keys up for EXISTS under a LIMIT.

use super::rows_wanted;
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::optimizer::join_methods::Method;
use crate::pg::utils::guc;

/// With this many inner rows for each outer one, a single key may hold a large share of them.
const MANY_DUPLICATES: f64 = 4.0;
/// Lookups that avoid them may cost this many times as much.
const LOOKUP_PREMIUM: f64 = 1.5;

/// Under a LIMIT, lets EXISTS look its keys up instead of merging. A merge reads every duplicate of
/// the first keys, and those may be the common ones.
pub fn apply(root: Root, join: Rel) -> bool {
    if rows_wanted(root).is_none() || !guc::cost_settings().enable_nestloop {
        return false;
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
    !merges.is_empty()
}
