//! The paper's Algorithm 3, without cross products.

use super::prefix::{Prefix, Sequence};
use crate::host::Host;
use crate::model::Model;

/// Starts with the cheapest pair, then always takes the cheapest next join. Returns `None` if the
/// ordering rules leave no way to go on.
pub fn greedy(model: &Model, host: &dyn Host) -> Option<Sequence> {
    let mut best_first = None;
    let mut least_cost = f64::INFINITY;
    for first in model.leaders() {
        host.poll();
        let pair = Prefix::new(model, first).cheapest_extension();
        let cost = pair.map_or(f64::INFINITY, |pair| pair.score);
        if best_first.is_none() || cost.total_cmp(&least_cost).is_lt() {
            best_first = Some(first);
            least_cost = cost;
        }
    }
    greedy_from(model, best_first?, host)
}

/// Starts with `first`, then always takes the cheapest next join.
pub(super) fn greedy_from(model: &Model, first: usize, host: &dyn Host) -> Option<Sequence> {
    let mut prefix = Prefix::new(model, first);
    while !prefix.is_complete() {
        host.poll();
        let next = prefix.cheapest_extension()?;
        prefix.push(next.relation, next.part);
    }
    Some(prefix.finish())
}
