//! Good first orders: they seed the annealer, and bound the exact solver.

use super::Budget;
use super::beam::beam;
use super::greedy::{greedy, greedy_from};
use super::ikkbz::SpanningTree;
use super::prefix::{Sequence, nearest_legal};
use crate::host::Host;
use crate::model::Model;
use crate::options::Options;

/// Up to this size the exact solver is quicker than any search for a better bound.
const TINY: usize = 4;
/// IKKBZ needs a cost per row. At this many rows, small tables are hashed and large ones looked up.
const TYPICAL_ROWS: f64 = 30_000.0;

/// Greedy's order, IKKBZ's from each first relation, and the beam's. The best comes first.
pub fn starts(model: &Model, options: &Options, host: &dyn Host) -> Vec<Sequence> {
    let Some(greedy) = greedy(model, host) else { return Vec::new() };
    let budget = Budget::new(model, options, greedy.objective);
    let mut found = quick_starts(model, greedy, &budget, host);
    add_beam(model, &mut found, &budget, host);
    found
}

/// A good order for each relation that can lead, best first.
pub fn from_each_first(model: &Model, host: &dyn Host) -> Vec<Sequence> {
    let tree = SpanningTree::new(model, 0, TYPICAL_ROWS, host);
    let best_from = |first: usize| {
        let orders =
            [nearest_legal(model, &tree.order_from(first), host), greedy_from(model, first, host)];
        orders.into_iter().flatten().min_by(|a, b| a.objective.total_cmp(&b.objective))
    };
    let leaders = (0..model.size()).filter(|&relation| model.can_lead(relation));
    let mut found: Vec<_> = leaders.filter_map(best_from).collect();
    found.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    found
}

pub(super) fn add_beam(model: &Model, found: &mut Vec<Sequence>, budget: &Budget, host: &dyn Host) {
    let known = found.first().map_or(f64::INFINITY, |best| best.objective);
    found.splice(..0, beam(model, budget.beam_width, known, budget.beam_steps, host));
}

/// The starts without the beam's, which the exact solver has no use for.
pub(super) fn quick_starts(
    model: &Model,
    greedy: Sequence,
    budget: &Budget,
    host: &dyn Host,
) -> Vec<Sequence> {
    let first = greedy.relations[0];
    let mut found = vec![greedy];
    if model.size() <= TINY {
        return found;
    }
    let mut roots: Vec<_> =
        (0..model.size()).filter(|&relation| model.can_lead(relation)).collect();
    // Small relations are the likeliest to lead well, if there is no time for all.
    if roots.len() > budget.roots {
        roots.sort_by(|&a, &b| model.start(a).rows.total_cmp(&model.start(b).rows));
        roots.truncate(budget.roots);
        roots.push(first);
    }
    let tree = SpanningTree::new(model, first, TYPICAL_ROWS, host);
    for root in roots {
        host.poll();
        found.extend(nearest_legal(model, &tree.order_from(root), host));
    }
    found.sort_by(|a, b| a.objective.total_cmp(&b.objective));

    found
}
