//! The model's neighbours as a petgraph graph, for the work that is done once and not in a search.

use super::Model;
use crate::set;
use petgraph::graph::{NodeIndex, UnGraph};
use petgraph::visit::{Bfs, VisitMap, Visitable};

impl Model {
    /// Builds a graph with a node for each relation, and an edge for each pair of neighbours that
    /// `is_kept` accepts. The edges are numbered in ascending order of their pairs.
    pub fn topology(&self, is_kept: impl Fn(usize, usize) -> bool) -> UnGraph<(), ()> {
        let mut topology = UnGraph::with_capacity(self.size(), self.size());
        for _ in 0..self.size() {
            topology.add_node(());
        }
        for relation in 0..self.size() {
            for neighbour in set::iter(self.neighbours(relation).iter().copied()) {
                if relation < neighbour && is_kept(relation, neighbour) {
                    topology.add_edge(NodeIndex::new(relation), NodeIndex::new(neighbour), ());
                }
            }
        }
        topology
    }

    /// The groups of two or more relations that the pairs accepted by `is_kept` connect. Each group
    /// begins with its earliest relation in `sequence`, and goes on without a cross product.
    pub fn groups(
        &self,
        sequence: &[usize],
        is_kept: impl Fn(usize, usize) -> bool,
    ) -> Vec<Vec<usize>> {
        let topology = self.topology(is_kept);
        let mut grouped = topology.visit_map();
        let mut groups = Vec::new();
        for &relation in sequence {
            let first = NodeIndex::new(relation);
            if grouped.is_visited(&first) {
                continue;
            }
            let mut search = Bfs::new(&topology, first);
            let mut group = Vec::new();
            while let Some(node) = search.next(&topology) {
                grouped.visit(node);
                group.push(node.index());
            }
            if group.len() > 1 {
                groups.push(group);
            }
        }
        groups
    }
}
