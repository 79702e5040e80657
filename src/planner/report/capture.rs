//! Keeps the graph of a statement's largest search, for `qjoin.graph`.

use crate::pg::utils::text::{quote_identifier, to_utf8};
use crate::pg::{Rel, Root};
use crate::planner::graph::{self, Audience};
use crate::planner::inputs::aliases;
use crate::planner::paths::joined::{Joined, Member};
use pgrx::pg_sys::RTEKind;
use qjoin_core::graph::{Graph, Relation};
use qjoin_core::order::Order;
use std::cell::{Cell, RefCell};

#[derive(Default)]
pub struct Capture {
    largest: RefCell<Option<Graph>>,
    /// How many relations its search had, before any were grouped.
    size: Cell<usize>,
}

impl Capture {
    /// `None` if the statement reads no relation.
    pub fn take(&self) -> Option<Graph> {
        self.largest.take()
    }

    fn keep(&self, size: usize, graph: Graph) {
        self.size.set(size);
        self.largest.replace(Some(graph));
    }

    pub fn offer_search(&self, root: Root, members: &[Member], size: usize) {
        if size <= self.size.get() {
            return;
        }
        let rels: Vec<_> = members.iter().map(|member| member.rel).collect();
        let mut graph = graph::extract(root, &rels, Audience::Caller);
        let names = aliases::unique_names(root);
        for (relation, member) in graph.relations.iter_mut().zip(members) {
            relation.name = to_utf8(&match member.leaves(&Joined::first_order) {
                Order::Relation(leaf) => names[&leaf.relid].clone(),
                join => {
                    Order::Joins(vec![join]).render(&|leaf| quote_identifier(&names[&leaf.relid]))
                }
            });
        }
        self.keep(size, graph);
    }

    /// A query without joins has no search, but still has a graph.
    pub fn offer_relation(&self, root: Root, rel: Rel) {
        let Some(relid) = rel.relids().iter().next() else { return };
        let entry = root.entry(relid);
        if self.size.get() == 0 && entry.kind() != RTEKind::RTE_RESULT {
            let relation =
                Relation { name: to_utf8(&entry.name()), rows: rel.rows(), ..Relation::default() };
            self.keep(1, Graph { relations: vec![relation], ..Graph::default() });
        }
    }
}
