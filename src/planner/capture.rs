//! Keeps the graph of a statement's largest search, for `qjoin.graph`.

use super::member::{Joined, Member};
use super::{aliases, session};
use crate::pg::nodes::{Rel, Root};
use crate::pg::statement::Analysed;
use crate::pg::text::{quote_identifier, to_utf8};
use crate::pg::with_relation_observer;
use pgrx::pg_sys::RTEKind;
use qjoin_core::graph::{Graph, Relation};
use qjoin_core::order::Order;
use std::cell::{Cell, RefCell};

thread_local! {
    static IS_REQUESTED: Cell<bool> = const { Cell::new(false) };
    /// The largest graph so far, with the size of its search.
    static LARGEST: RefCell<Option<(usize, Graph)>> = const { RefCell::new(None) };
}

/// Puts back the state of an enclosing capture, on an error too.
struct Enclosing(Option<(usize, Graph)>);

impl Drop for Enclosing {
    fn drop(&mut self) {
        IS_REQUESTED.set(false);
        LARGEST.set(self.0.take());
    }
}

/// Plans the statement. qjoin must be enabled. `None` if it reads no relation.
pub fn largest_graph(statement: &Analysed) -> Option<Graph> {
    let _enclosing = Enclosing(LARGEST.take());
    with_relation_observer(offer_single, || statement.plan(|| IS_REQUESTED.set(true)));
    LARGEST.take().map(|(_, graph)| graph)
}

/// True once for each request, so that statements planned on the side are not captured.
pub fn take_request() -> bool {
    IS_REQUESTED.take()
}

fn is_wanted(size: usize) -> bool {
    session::is_captured()
        && LARGEST.with_borrow(|largest| size > largest.as_ref().map_or(0, |known| known.0))
}

pub fn offer(root: Root, members: &[Member], size: usize, graph: &Graph) {
    if !is_wanted(size) {
        return;
    }
    let names = aliases::unique_names(root);
    let mut graph = graph.clone();
    for (relation, member) in graph.relations.iter_mut().zip(members) {
        relation.name = to_utf8(&match member.leaves(&Joined::first_order) {
            Order::Relation(leaf) => names[&leaf.relid].clone(),
            join => Order::Joins(vec![join]).render(&|leaf| quote_identifier(&names[&leaf.relid])),
        });
    }
    LARGEST.set(Some((size, graph)));
}

/// A query without joins has no search, but still has a graph.
fn offer_single(root: Root, rel: Rel) {
    let entry = rel.relids().iter().next().map(|relid| root.entry(relid));
    if let Some(entry) = entry.filter(|entry| is_wanted(1) && entry.kind() != RTEKind::RTE_RESULT) {
        let relation =
            Relation { name: to_utf8(&entry.name()), rows: rel.rows(), ..Relation::default() };
        LARGEST.set(Some((1, Graph { relations: vec![relation], ..Graph::default() })));
    }
}
