//! The right-hand side of an outer, semi or anti join, as it looks when it is run for one outer row.
//!
//! PostgreSQL makes such a parameterised path (see `param_source_rels` in `joinpath.c`) only for an
//! order that lets it enter by index, which need not be the best order for reading the whole.

use crate::pg::nodes::planner::Rel;
use crate::pg::nodes::relids::Relids;
use crate::planner::graph::Extractor;
use qjoin_core::Graph;

/// The most sets of outer relations that get a search of their own.
const MAX_ENTRIES: usize = 4;

/// `whole` again, for each set of outer relations that some member can be looked up by.
pub fn entered_from_outside(rels: &[Rel], whole: &Graph) -> Vec<Graph> {
    let is_right_side = |right: Relids| rels.iter().any(|rel| rel.relids().overlaps(right));
    if !rels[0].root().special_joins().any(|join| is_right_side(join.min_righthand())) {
        return Vec::new();
    }
    let mut extractor = Extractor::new(rels);
    let mut entries: Vec<Relids> = Vec::new();
    for &rel in rels {
        for path in rel.pathlist() {
            let needs = extractor.outside_needs(rel, path);
            if !needs.is_empty() && !entries.contains(&needs) {
                entries.push(needs);
            }
        }
    }
    let all: Relids = entries.iter().copied().collect();
    entries.sort_by_key(|needs| needs.iter().count());
    entries.truncate(MAX_ENTRIES - 1);
    if !all.is_empty() && !entries.contains(&all) {
        entries.push(all);
    }

    let entered = |given: Relids| {
        extractor.given = given;
        let mut graph = whole.clone();
        for (member, relation) in graph.relations.iter_mut().enumerate() {
            let mut access = extractor.access(member);
            access.unique_keys = relation.access.take().unwrap_or_default().unique_keys;
            relation.access = Some(access);
            if let Some(read) = extractor.cheapest_read(rels[member]) {
                relation.rows = read.rows();
            }
        }
        graph
    };
    entries.into_iter().map(entered).collect()
}
