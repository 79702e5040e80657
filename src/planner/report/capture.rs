//! Keeps the graph of a statement's largest search, for `qjoin.graph`.

use crate::pg::{Rel, quote_identifier, to_utf8};
use crate::planner::graph::{self, Audience};
use crate::planner::inputs::aliases;
use crate::planner::paths::joined::{Joined, Member};
use qjoin_core::graph::{Graph, Relation};
use qjoin_core::order::Order;

#[derive(Default)]
pub struct Capture {
    /// `None` if the statement reads no relation.
    pub largest: Option<Graph>,
    /// How many relations its search had, before any were grouped.
    pub size: usize,
}

impl Capture {
    pub fn of_search(members: &[Member], size: usize) -> Self {
        let mut graph = graph::extract(&Member::rels(members), Audience::Caller);
        let names = aliases::unique_names(members[0].rel.root());
        for (relation, member) in graph.relations.iter_mut().zip(members) {
            relation.name = to_utf8(&match member.leaves(&Joined::first_order) {
                Order::Relation(leaf) => names[&leaf.relid].clone(),
                join => {
                    Order::Joins(vec![join]).render(&|leaf| quote_identifier(&names[&leaf.relid]))
                }
            });
        }
        Self { largest: Some(graph), size }
    }

    /// A query without joins has no search, but still has a graph.
    pub fn of_relation(rel: Rel) -> Self {
        let relation = Relation {
            name: to_utf8(&rel.entry().name()),
            rows: rel.rows(),
            ..Relation::default()
        };
        Self { largest: Some(Graph { relations: vec![relation], ..Graph::default() }), size: 1 }
    }
}
