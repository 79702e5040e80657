//! The exact solver: the left-deep order with the least objective.

use super::layers::{Entry, Limits, OverLimit, sweep};
use super::prefix::Sequence;
use crate::host::Host;
use crate::model::Model;
use crate::set::{self, Members};

/// The limit of an exact search that was asked for by name. Past it the annealer takes over, so that
/// a join that is too large does not keep a backend busy without end.
pub const MAX_STEPS: usize = 12_000_000;
/// The same for the memory that the prefixes of one length take. Two lengths are kept at a time.
const MAX_PREFIX_BYTES: usize = 24 << 20;

/// Roughly what a prefix takes without its two bitsets. It is a number and not a `size_of`, so that
/// a change of layout does not change which joins are solved exactly.
const ENTRY_BYTES: usize = 96;

/// Finds the best left-deep order in at most `steps`. `known` is the objective of an order already
/// found, and anything dearer is dropped, so there may be no order to return.
pub fn exact(
    model: &Model,
    known: f64,
    steps: usize,
    cross_products: bool,
    host: &dyn Host,
) -> Result<Option<Sequence>, OverLimit> {
    let bitset_bytes = size_of::<u64>() * set::words_for(model.size());
    let prefixes = MAX_PREFIX_BYTES / (ENTRY_BYTES + 2 * bitset_bytes);
    let limits = Limits { energy: known, steps, prefixes, cross_products };
    let keep_all = |_: &mut Vec<Entry>, _: usize| {};
    let orders = sweep(model, &limits, host, keep_all)?;
    Ok(orders.into_iter().next())
}

/// A relation in a spanning forest.
struct Visit {
    relation: usize,
    /// `None` for a root.
    parent: Option<usize>,
}

/// Says cheaply how large an exact search would be, by counting the subtrees of a spanning forest.
/// That is the number of connected subsets if the graph has no cycle, and a lower bound if it has.
pub fn connected_subsets(model: &Model) -> f64 {
    // For each relation, the subtrees that have it at their top. Each of its children is either left
    // out, or brings one of its own subtrees.
    let mut subtrees = vec![1.0; model.size()];
    for visit in spanning_forest(model).iter().rev() {
        if let Some(parent) = visit.parent {
            subtrees[parent] *= 1.0 + subtrees[visit.relation];
        }
    }
    subtrees.iter().sum()
}

/// Lists a breadth-first spanning forest, parents before children. It starts at the relation with
/// the most neighbours, because a wide tree has the most subtrees, and so gives the best bound.
fn spanning_forest(model: &Model) -> Vec<Visit> {
    let size = model.size();
    let hub = (0..size).max_by_key(|&relation| set::count(model.neighbours(relation))).unwrap_or(0);

    let mut seen = set::empty(size);
    let mut visits = Vec::with_capacity(size);
    let mut expanded = 0;
    for root in [hub].into_iter().chain(0..size) {
        if seen.has(root) {
            continue;
        }
        set::insert(&mut seen, root);
        visits.push(Visit { relation: root, parent: None });
        while expanded < visits.len() {
            let parent = visits[expanded].relation;
            for child in set::difference(model.neighbours(parent), &seen) {
                visits.push(Visit { relation: child, parent: Some(parent) });
            }
            set::union_with(&mut seen, model.neighbours(parent));
            expanded += 1;
        }
    }
    visits
}
