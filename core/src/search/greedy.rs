//! The paper's Algorithm 3, without cross products.

use super::prefix::{Prefix, Sequence};
use crate::host::Host;
use crate::model::Model;

/// Starts with the cheapest pair, then always takes the cheapest next join.
pub fn greedy(model: &Model, host: &dyn Host) -> Option<Sequence> {
    let pair_cost = |first: usize| {
        host.poll();
        let cost = Prefix::new(model, first).cheapest_step().map_or(f64::INFINITY, |step| step.2);
        (first, cost)
    };
    let leaders = (0..model.size()).filter(|&relation| model.can_lead(relation));
    let (first, _) = leaders.map(pair_cost).min_by(|a, b| a.1.total_cmp(&b.1))?;
    greedy_from(model, first, host)
}

pub(super) fn greedy_from(model: &Model, first: usize, host: &dyn Host) -> Option<Sequence> {
    let mut prefix = Prefix::new(model, first);
    while !prefix.is_complete() {
        host.poll();
        let (relation, part, _) = prefix.cheapest_step()?;
        prefix.push(relation, part);
    }
    Some(prefix.finish())
}
