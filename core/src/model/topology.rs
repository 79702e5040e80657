//! The model's neighbours as a petgraph graph, for the work that is done once and not in a search.

use super::Model;
use crate::set;
use petgraph::graph::{NodeIndex, UnGraph};
use petgraph::visit::{Bfs, VisitMap};

impl Model {
    /// A node for each relation, and an edge for each pair of neighbours that `is_kept` accepts.
    /// The edges are numbered in ascending order of their pairs.
    pub fn topology(&self, is_kept: impl Fn(usize, usize) -> bool) -> UnGraph<(), ()> {
        let mut topology = UnGraph::with_capacity(self.size(), self.size());
        (0..self.size()).for_each(|_| _ = topology.add_node(()));
        for a in 0..self.size() {
            for b in
                set::iter(self.neighbours(a).iter().copied()).filter(|&b| a < b && is_kept(a, b))
            {
                topology.add_edge(NodeIndex::new(a), NodeIndex::new(b), ());
            }
        }
        topology
    }

    /// The components of two or more relations that the accepted pairs form, each in a connected
    /// order that begins with its earliest in `sequence`.
    pub fn groups(
        &self,
        sequence: &[usize],
        is_kept: impl Fn(usize, usize) -> bool,
    ) -> Vec<Vec<usize>> {
        let topology = self.topology(is_kept);
        let mut grouped = petgraph::visit::Visitable::visit_map(&topology);
        let mut groups = Vec::new();
        for first in sequence.iter().copied().map(NodeIndex::new) {
            if grouped.is_visited(&first) {
                continue;
            }
            let mut search = Bfs::new(&topology, first);
            let mut group = Vec::new();
            while let Some(node) = search.next(&topology) {
                grouped.visit(node);
                group.push(node.index());
            }
            groups.push(group);
        }
        groups.retain(|group| group.len() > 1);
        groups
    }
}
