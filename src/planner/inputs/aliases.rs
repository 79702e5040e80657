//! The names of a query level's relations, before there is a plan to take them from.

use crate::pg::nodes::planner::Root;
use crate::pg::utils::text::clip_identifier;
use rustc_hash::FxHashMap;

/// Each base relation's name by range table index. As in EXPLAIN, a second `t` becomes `t_1`.
pub fn unique_names(root: Root) -> FxHashMap<usize, Vec<u8>> {
    let mut repeats: FxHashMap<Vec<u8>, usize> = FxHashMap::default();
    let mut name = |relid: usize| {
        let written = root.entry(relid).name();
        let mut unique = written.clone();
        while repeats.contains_key(&unique) {
            let count = repeats.entry(written.clone()).and_modify(|count| *count += 1).or_default();
            unique = clip_identifier(&written, &format!("_{count}"));
        }
        repeats.insert(unique.clone(), 0);
        (relid, unique)
    };
    root.base_relids().iter().map(&mut name).collect()
}

/// Splits `t_3` into `t` and 3.
pub fn split_suffix(name: &[u8]) -> Option<(&[u8], usize)> {
    let underscore = name.iter().rposition(|&byte| byte == b'_')?;
    Some((&name[..underscore], str::from_utf8(&name[underscore + 1..]).ok()?.parse().ok()?))
}
