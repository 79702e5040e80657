//! The penalty for a node that an `enable_*` setting forbids.
//!
//! The solvers judge by ratios of energies, and a penalty that every order pays would drown those.

use crate::graph::{Access, Column, Graph};

/// PostgreSQL's `disable_cost`.
pub const PENALTY: f64 = 1e10;

#[inline]
pub(super) fn penalty_unless(enabled: bool) -> f64 {
    if enabled { 0.0 } else { PENALTY }
}

/// Takes out of each relation's costs the penalties that every way to read it pays, and returns
/// their sum.
pub(super) fn remove_unavoidable(graph: &mut Graph) -> f64 {
    let unavoidable = |access: &Access| {
        let lookups = access.lookups.iter().map(|lookup| lookup.scan.cost);
        (lookups.fold(access.scan.cost, f64::min) / PENALTY).floor() * PENALTY
    };
    let accesses = graph.relations.iter().map(|relation| relation.access.as_ref());
    let penalties: Vec<f64> = accesses.map(|access| access.map_or(0.0, unavoidable)).collect();
    let sum = penalties.iter().sum();
    if sum == 0.0 {
        return sum;
    }

    let remove = |cost: &mut f64, relation: usize| {
        if *cost >= penalties[relation] {
            *cost -= penalties[relation];
        }
    };
    for (index, relation) in graph.relations.iter_mut().enumerate() {
        let Some(access) = &mut relation.access else { continue };
        let lookups = access.lookups.iter_mut().map(|lookup| &mut lookup.scan);
        let others = access.fast_start.iter_mut().chain(&mut access.ordered);
        for scan in lookups.chain(others).chain([&mut access.scan]) {
            remove(&mut scan.startup, index);
            remove(&mut scan.cost, index);
        }
        if let Some(parallel) = &mut access.parallel {
            remove(&mut parallel.cost, index);
        }
        if let Some(deduplicated) = relation.special.as_mut().and_then(|s| s.deduplicated.as_mut())
        {
            remove(&mut deduplicated.cost, index);
        }
    }
    graph.for_each_column(|column: &mut Column, relations| {
        if let (Some(cost), &[relation]) = (&mut column.sorted_cost, relations) {
            remove(cost, relation);
        }
    });
    sum
}

/// Whether any order can pay a penalty.
pub(super) fn can_arise(graph: &Graph) -> bool {
    let costs = graph.costs.unwrap_or_default();
    let mut accesses = graph.relations.iter().filter_map(|relation| relation.access.as_ref());
    !(costs.enable_nestloop && costs.enable_sort)
        || accesses.any(|access| access.scan.cost >= PENALTY)
}
