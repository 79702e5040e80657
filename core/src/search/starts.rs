//! Good first orders: they seed the annealer, and bound the exact solver.

use super::beam::beam;
use super::budget::Budget;
use super::greedy::{greedy, greedy_from};
use super::ikkbz::SpanningTree;
use super::prefix::{Sequence, nearest_legal};
use crate::host::Host;
use crate::model::Model;
use crate::options::Options;

/// Up to this size the exact solver is quicker than any search for a better bound.
const TINY: usize = 4;

/// IKKBZ needs a cost per row, which depends on how many rows come. At this many, small tables are
/// hashed and large ones looked up, as in most good plans. At far fewer, every table would seem best
/// looked up, and at far more, every table would seem best hashed.
const TYPICAL_ROWS: f64 = 30_000.0;

/// Greedy's order, IKKBZ's from each first relation, and the beam's. The best comes first.
pub fn starts(model: &Model, options: &Options, host: &dyn Host) -> Vec<Sequence> {
    let Some(greedy_order) = greedy(model, host) else { return Vec::new() };
    let budget = Budget::new(model, options, greedy_order.objective);
    let mut found = quick_starts(model, greedy_order, &budget, host);
    add_beam(model, &mut found, &budget, host);
    found
}

/// For each relation that can lead, the better of IKKBZ's and greedy's order from it. The best comes
/// first.
pub fn from_each_first(model: &Model, host: &dyn Host) -> Vec<Sequence> {
    let tree = SpanningTree::new(model, 0, TYPICAL_ROWS, host);
    let mut found = Vec::new();
    for first in model.leaders() {
        let by_ikkbz = nearest_legal(model, &tree.order_from(first), host);
        let by_greedy = greedy_from(model, first, host);
        let orders = [by_ikkbz, by_greedy].into_iter().flatten();
        if let Some(better) = orders.min_by(Sequence::by_objective) {
            found.push(better);
        }
    }
    found.sort_by(Sequence::by_objective);
    found
}

/// Puts the beam's order in front of `found`, if it is as good as the first of those.
pub(super) fn add_beam(model: &Model, found: &mut Vec<Sequence>, budget: &Budget, host: &dyn Host) {
    let known = found.first().map_or(f64::INFINITY, |best| best.objective);
    if let Some(order) = beam(model, budget.beam_width, known, budget.beam_steps, host) {
        found.insert(0, order);
    }
}

/// The starts without the beam's, which the exact solver has no use for. The best comes first.
pub(super) fn quick_starts(
    model: &Model,
    greedy_order: Sequence,
    budget: &Budget,
    host: &dyn Host,
) -> Vec<Sequence> {
    let greedy_first = greedy_order.relations[0];
    let mut found = vec![greedy_order];
    if model.size() <= TINY {
        return found;
    }

    let mut roots: Vec<usize> = model.leaders().collect();
    // Small relations are the likeliest to lead well, if there is no time for all.
    if roots.len() > budget.roots {
        roots.sort_by(|&a, &b| model.start(a).rows.total_cmp(&model.start(b).rows));
        roots.truncate(budget.roots);
        roots.push(greedy_first);
    }

    let tree = SpanningTree::new(model, greedy_first, TYPICAL_ROWS, host);
    for root in roots {
        host.poll();
        if let Some(order) = nearest_legal(model, &tree.order_from(root), host) {
            found.push(order);
        }
    }
    found.sort_by(Sequence::by_objective);
    found
}
