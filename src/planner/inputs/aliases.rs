//! The names of a query level's relations, before there is a plan to take them from.

use crate::pg::nodes::planner::Root;
use crate::pg::utils::text::clip_identifier;
use rustc_hash::FxHashMap;

/// Gives each base relation a name of its own, and returns the names by range table index.
///
/// A second `t` becomes `t_1`, by the same rule as in `set_rtable_names`, so that a user can copy names from EXPLAIN.
pub fn unique_names(root: Root) -> FxHashMap<usize, Vec<u8>> {
    let mut names = FxHashMap::default();
    // Each name that is taken, with the last number that was put after it.
    let mut taken: FxHashMap<Vec<u8>, usize> = FxHashMap::default();
    for relid in root.base_relids().iter() {
        let written = root.entry(relid).name();
        let mut unique = written.clone();
        // The query may have a `t_1` of its own, so one try is not always enough.
        while taken.contains_key(&unique) {
            let number = taken.entry(written.clone()).or_default();
            *number += 1;
            unique = clip_identifier(&written, &format!("_{number}"));
        }
        taken.insert(unique.clone(), 0);
        names.insert(relid, unique);
    }
    names
}

/// Splits `t_3` into `t` and 3. `None` for a name without such a suffix.
pub fn split_suffix(name: &[u8]) -> Option<(&[u8], usize)> {
    let underscore = name.iter().rposition(|&byte| byte == b'_')?;
    let stem = &name[..underscore];
    let suffix = str::from_utf8(&name[underscore + 1..]).ok()?;
    let number = suffix.parse().ok()?;
    Some((stem, number))
}
