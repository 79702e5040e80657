//! Orders that keep together what PostgreSQL can join better together.
//!
//! Tables of one foreign server can be joined on that server, and tables that are partitioned alike can be joined
//! partition by partition. Both work only if no other table comes between them. The model sees neither gain, so
//! such orders are offered beside its own.

use crate::pg::nodes::planner::{Partitioning, Rel};
use crate::pg::utils::host::Backend;
use pgrx::pg_sys::{InvalidOid, Oid};
use qjoin_core::search::nearest_legal;
use qjoin_core::{Model, Order};
use std::cmp::Reverse;

/// The most groups that get an order which begins with them. The value is a judgement. Each such order builds
/// nearly every join again, and those joins are slow to plan. With only one, the largest group would be the only
/// one tried, though it need not gain most.
const MAX_LEADING_GROUPS: usize = 2;

/// What relations must share to gain from being joined together.
#[derive(PartialEq)]
enum Affinity {
    Server(Oid),
    Partitioning(Partitioning),
}

fn affinity(rel: Rel) -> Option<Affinity> {
    if rel.foreign_server() != InvalidOid {
        return Some(Affinity::Server(rel.foreign_server()));
    }
    let partitioning = rel.partitioning()?;
    if !rel.may_join_partitionwise() {
        return None;
    }
    Some(Affinity::Partitioning(partitioning))
}

/// Returns variants of `best`, the model's best sequence of `rels`. A group is a set of relations that have
/// the same affinity and are connected by join conditions. Some variants begin with one of the largest groups,
/// and one has each foreign group as a sub-join.
pub fn orders(rels: &[Rel], model: &Model, best: &[usize]) -> Vec<Order> {
    let with_affinity = rels.iter().filter(|&&rel| affinity(rel).is_some());
    if with_affinity.count() < 2 {
        return Vec::new();
    }
    let belong_together = |left: usize, right: usize| {
        let wanted = affinity(rels[left]);
        wanted.is_some() && wanted == affinity(rels[right])
    };
    let mut groups = model.groups(best, belong_together);
    groups.sort_by_key(|group| Reverse(group.len()));

    let mut orders = Vec::new();
    for group in groups.iter().take(MAX_LEADING_GROUPS) {
        orders.extend(beginning_with(group, model, best));
    }

    groups.retain(|group| matches!(affinity(rels[group[0]]), Some(Affinity::Server(_))));
    if !groups.is_empty() {
        orders.extend(with_sub_joins(&groups, best));
    }
    orders
}

/// The legal order that comes nearest to `group`, followed by the rest of `best`.
fn beginning_with(group: &[usize], model: &Model, best: &[usize]) -> Option<Order> {
    let rest = best.iter().filter(|relation| !group.contains(relation));
    let wish: Vec<_> = group.iter().chain(rest).copied().collect();
    let legal = nearest_legal(model, &wish, &Backend)?;
    Some(Order::of(&legal.relations))
}

/// `best`, with each group as a sub-join in the place of its first relation.
fn with_sub_joins(groups: &[Vec<usize>], best: &[usize]) -> Option<Order> {
    Order::of(best).substitute(&mut |relation| {
        let Some(group) = groups.iter().find(|group| group.contains(relation)) else {
            return Some(Order::Relation(*relation));
        };
        if group[0] == *relation { Some(Order::of(group)) } else { None }
    })
}
