//! The right-hand side of an outer, semi or anti join, as it looks when it is run for one outer row.
//!
//! In `sale LEFT JOIN (product JOIN brand ON ...) ON product.id = sale.product_id`, the best way to read the whole
//! sub-join may begin at `brand`. For one sale it begins at `product`, which an index finds.
//!
//! PostgreSQL makes such a parameterized path (see `param_source_rels` in `joinpath.c`) only for an
//! order that lets it enter by index, so that order has to be searched for separately.

use crate::pg::nodes::planner::Rel;
use crate::pg::nodes::relids::Relids;
use crate::planner::graph::Extractor;
use qjoin_core::Graph;

/// The most sets of outer relations that get a search of their own. Most sub-joins have one or two, so the value
/// only bounds the planning time of an unusual one: each set costs a whole search. A set that is left out may
/// get no order that enters by its index.
const MAX_ENTRIES: usize = 4;

/// Returns a copy of `whole`, the graph of `rels`, for each set of outer relations that some member can be looked
/// up by. In that copy the outer values are given, so those lookups count as plain scans.
pub fn entered_from_outside(rels: &[Rel], whole: &Graph) -> Vec<Graph> {
    let overlaps_members = |relids: Relids| rels.iter().any(|rel| rel.relids().overlaps(relids));
    let root = rels[0].root();
    if !root.special_joins().any(|join| overlaps_members(join.min_righthand())) {
        return Vec::new();
    }

    let mut extractor = Extractor::new(rels);
    let mut graphs = Vec::new();
    for given in extractor.entries() {
        extractor.given = given;
        graphs.push(extractor.with_given_values(whole));
    }
    graphs
}

impl Extractor<'_> {
    /// The sets of outer relations to search for: the smallest that the members' paths need, and then all
    /// of them together.
    fn entries(&self) -> Vec<Relids> {
        let mut entries: Vec<Relids> = Vec::new();
        for &rel in self.rels {
            for path in rel.pathlist() {
                let needs = self.outside_needs(rel, path);
                if !needs.is_empty() && !entries.contains(&needs) {
                    entries.push(needs);
                }
            }
        }

        let all_together: Relids = entries.iter().copied().collect();
        entries.sort_by_key(|needs| needs.iter().count());
        entries.truncate(MAX_ENTRIES - 1);
        if !all_together.is_empty() && !entries.contains(&all_together) {
            entries.push(all_together);
        }
        entries
    }

    /// A copy of `whole` with the scans and rows that each member has for one row of the given relations.
    fn with_given_values(&mut self, whole: &Graph) -> Graph {
        let mut graph = whole.clone();
        for (member, relation) in graph.relations.iter_mut().enumerate() {
            let mut access = self.access(member);
            // `whole` also has the keys that were found in its columns' statistics.
            let whole_access = relation.access.take().unwrap_or_default();
            access.unique_keys = whole_access.unique_keys;
            relation.access = Some(access);
            if let Some(read) = self.cheapest_read(self.rels[member]) {
                relation.rows = read.rows();
            }
        }
        graph
    }
}
