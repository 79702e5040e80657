//! The penalty for a node that an `enable_*` setting forbids.
//!
//! The solvers judge by ratios of energies, and a penalty that every order pays would drown those.

use crate::graph::{Graph, Relation, Scan};

/// PostgreSQL's `disable_cost`.
pub const PENALTY: f64 = 1e10;

/// The cost that a node gets on top of its own, given its `enable_*` setting.
#[inline]
pub(super) fn penalty_unless(enabled: bool) -> f64 {
    if enabled { 0.0 } else { PENALTY }
}

/// Takes out of each relation's costs the penalties that every way to read it pays, and returns
/// their sum.
pub(super) fn remove_unavoidable(graph: &mut Graph) -> f64 {
    let penalties: Vec<f64> = graph.relations.iter().map(unavoidable_penalties).collect();
    let sum = penalties.iter().sum();
    if sum == 0.0 {
        return sum;
    }

    for (relation, &penalty) in graph.relations.iter_mut().zip(&penalties) {
        remove_from_relation(relation, penalty);
    }
    graph.for_each_column(|column, relations| {
        if let Some(cost) = &mut column.sorted_cost
            && let &[relation] = relations
        {
            remove_from_cost(cost, penalties[relation]);
        }
    });
    sum
}

/// The whole penalties in the cost of the cheapest way to read a relation.
fn unavoidable_penalties(relation: &Relation) -> f64 {
    let Some(access) = &relation.access else {
        return 0.0;
    };
    let lookup_costs = access.lookups.iter().map(|lookup| lookup.scan.cost);
    let least_cost = lookup_costs.fold(access.scan.cost, f64::min);
    (least_cost / PENALTY).floor() * PENALTY
}

/// Takes a penalty out of every way to read a relation.
fn remove_from_relation(relation: &mut Relation, penalty: f64) {
    let Some(access) = &mut relation.access else {
        return;
    };
    remove_from_scan(&mut access.scan, penalty);
    for lookup in &mut access.lookups {
        remove_from_scan(&mut lookup.scan, penalty);
    }
    for scan in access.fast_start.iter_mut().chain(&mut access.ordered) {
        remove_from_scan(scan, penalty);
    }
    if let Some(parallel) = &mut access.parallel {
        remove_from_cost(&mut parallel.cost, penalty);
    }
    if let Some(special) = &mut relation.special
        && let Some(deduplicated) = &mut special.deduplicated
    {
        remove_from_cost(&mut deduplicated.cost, penalty);
    }
}

fn remove_from_scan(scan: &mut Scan, penalty: f64) {
    remove_from_cost(&mut scan.startup, penalty);
    remove_from_cost(&mut scan.cost, penalty);
}

/// A cost that is less than the penalty does not hold it, and stays.
fn remove_from_cost(cost: &mut f64, penalty: f64) {
    if *cost >= penalty {
        *cost -= penalty;
    }
}

/// Whether any order can pay a penalty. Hash and merge joins have none, since a disabled one is not made at all.
pub(super) fn can_arise(graph: &Graph) -> bool {
    let costs = graph.costs.unwrap_or_default();
    if !costs.enable_nestloop || !costs.enable_sort {
        return true;
    }
    let mut accesses = graph.relations.iter().filter_map(|relation| relation.access.as_ref());
    accesses.any(|access| access.scan.cost >= PENALTY)
}
