//! Orders that keep together what PostgreSQL can join better together: tables of one foreign
//! server, and tables that are partitioned alike. The model sees neither gain.

use crate::pg::nodes::planner::{Partitioning, Rel};
use crate::pg::utils::host::Backend;
use pgrx::pg_sys::{InvalidOid, Oid};
use qjoin_core::search::nearest_legal;
use qjoin_core::{Model, Order};

/// The most groups that get an order of their own.
const MAX_LEADING_GROUPS: usize = 2;

#[derive(PartialEq)]
enum Affinity {
    Server(Oid),
    Partitioning(Partitioning),
}

fn affinity(rel: Rel) -> Option<Affinity> {
    if rel.foreign_server() != InvalidOid {
        return Some(Affinity::Server(rel.foreign_server()));
    }
    rel.partitioning().filter(|_| rel.may_join_partitionwise()).map(Affinity::Partitioning)
}

/// Variants of the sequence `best`: the largest groups first, and foreign groups as sub-joins.
pub fn orders(rels: &[Rel], model: &Model, best: &[usize]) -> Vec<Order> {
    if rels.iter().filter(|&&rel| affinity(rel).is_some()).count() < 2 {
        return Vec::new();
    }
    let mut groups = model
        .groups(best, |a, b| affinity(rels[a]).is_some() && affinity(rels[a]) == affinity(rels[b]));
    groups.sort_by_key(|group| std::cmp::Reverse(group.len()));
    let leading = |group: &Vec<usize>| {
        let rest = best.iter().filter(|relation| !group.contains(relation));
        let wish: Vec<_> = group.iter().chain(rest).copied().collect();
        Some(Order::of(&nearest_legal(model, &wish, &Backend)?.relations))
    };
    let mut orders: Vec<_> = groups.iter().take(MAX_LEADING_GROUPS).filter_map(leading).collect();
    groups.retain(|group| matches!(affinity(rels[group[0]]), Some(Affinity::Server(_))));
    if !groups.is_empty() {
        let mut in_place = |relation: &usize| match groups.iter().find(|own| own.contains(relation))
        {
            Some(group) => (group[0] == *relation).then(|| Order::of(group)),
            None => Some(Order::Relation(*relation)),
        };
        orders.extend(Order::of(best).substitute(&mut in_place));
    }
    orders
}
