//! The right-hand sides of outer, semi and anti joins that consist of several relations.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;

pub fn innermost_first(root: Root) -> Vec<Relids> {
    let mut sides: Vec<_> = root.special_joins().map(|join| join.right()).collect();
    sides.retain(|side| side.iter().nth(1).is_some());
    sides.sort_by_key(|side| side.iter().count());
    sides
}

/// The place of its first relation, if `rels` hold all of it in several pieces, and something else too.
pub fn place_among(root: Root, side: Relids, rels: &[Rel]) -> Option<usize> {
    let is_inside = |rel: &Rel| rel.relids().overlaps(side);
    let is_present = |relid| rels.iter().any(|rel| rel.relids().contains(relid));
    let mut base_relids = side.iter().filter(|&relid| root.base_relids().contains(relid));
    let pieces = rels.iter().filter(|rel| is_inside(rel)).count();
    ((2..rels.len()).contains(&pieces) && base_relids.all(is_present)).then_some(())?;
    rels.iter().position(is_inside)
}
