//! The exact solver: the least-energy left-deep order.

use super::layers::{Limits, OverLimit, sweep};
use super::prefix::Sequence;
use crate::host::Host;
use crate::model::Model;
use crate::set::{self, Members};

/// With `MAX_PREFIX_BYTES`, the limit of an exact search that was asked for by name.
pub const MAX_STEPS: usize = 12_000_000;
const MAX_PREFIX_BYTES: usize = 24 << 20;

/// `known` is the objective of an order already found. Returns nothing if no order beats it.
pub fn exact(
    model: &Model,
    known: f64,
    steps: usize,
    cross_products: bool,
    host: &dyn Host,
) -> Result<Option<Sequence>, OverLimit> {
    let prefix_bytes = 96 + 16 * model.size().div_ceil(64);
    let limits =
        Limits { energy: known, steps, prefixes: MAX_PREFIX_BYTES / prefix_bytes, cross_products };
    Ok(sweep(model, &limits, host, |_, _| {})?.into_iter().next())
}

/// A lower bound on the number of connected subsets, and the number itself for a forest:
/// the subtrees of a breadth-first spanning forest.
pub fn connected_subsets(model: &Model) -> f64 {
    let size = model.size();
    let degree =
        |relation| model.neighbours(relation).iter().map(|word| word.count_ones()).sum::<u32>();
    let hub = (0..size).max_by_key(|&relation| degree(relation)).unwrap_or(0);
    let mut seen = set::empty(size);
    let mut visited: Vec<(usize, Option<usize>)> = Vec::with_capacity(size);
    let mut expanded = 0;
    for root in [hub].into_iter().chain(0..size) {
        if !seen.has(root) {
            set::insert(&mut seen, root);
            visited.push((root, None));
        }
        while let Some(&(parent, _)) = visited.get(expanded) {
            let unseen =
                model.neighbours(parent).iter().zip(&seen).map(|(near, seen)| near & !seen);
            visited.extend(set::iter(unseen).map(|child| (child, Some(parent))));
            set::union_with(&mut seen, model.neighbours(parent));
            expanded += 1;
        }
    }
    let mut topped_by = vec![1.0; size];
    for &(child, parent) in visited.iter().rev() {
        if let Some(parent) = parent {
            topped_by[parent] *= 1.0 + topped_by[child];
        }
    }
    topped_by.iter().sum()
}
