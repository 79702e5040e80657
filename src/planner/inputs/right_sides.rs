//! The right-hand sides of outer, semi and anti joins that consist of several relations.
//!
//! In `a LEFT JOIN (b JOIN c)`, `b` and `c` must meet before either meets `a`. So such a side is searched on its
//! own, and then counts as one member of the search around it.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;

/// All such sides of a query level. Smaller ones come first, so each comes before any that contains it.
pub fn innermost_first(root: Root) -> Vec<Relids> {
    let mut sides: Vec<_> = root.special_joins().map(|join| join.right()).collect();
    sides.retain(|side| side.iter().count() > 1);
    sides.sort_by_key(|side| side.iter().count());
    sides
}

/// If a search over `rels` has to join `side` first, the position in `rels` of the first piece of it.
pub fn place_among(root: Root, side: Relids, rels: &[Rel]) -> Option<usize> {
    let is_piece = |rel: &Rel| rel.relids().overlaps(side);
    let pieces = rels.iter().filter(|rel| is_piece(rel)).count();
    // The side is joined already, lies elsewhere, or is all that this search joins.
    if pieces < 2 || pieces == rels.len() {
        return None;
    }

    // If a part of the side is missing here, it is for a later search to join.
    let is_present = |relid| rels.iter().any(|rel| rel.relids().contains(relid));
    let mut base_relids = side.iter().filter(|&relid| root.base_relids().contains(relid));
    if !base_relids.all(is_present) {
        return None;
    }
    rels.iter().position(is_piece)
}
