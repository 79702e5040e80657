//! Good first orders: they seed the annealer, and bound the exact solver.

use super::beam::beam;
use super::greedy::greedy;
use super::ikkbz::SpanningTree;
use super::prefix::{Sequence, nearest_legal};
use crate::model::Model;
use crate::options::Options;
use crate::{Host, tune};

/// Up to this size the exact solver is quicker than any search for a better bound.
const TINY: usize = 4;

/// Greedy's order, IKKBZ's from each first relation, and the beam's. The best comes first.
pub fn starts(model: &Model, options: &Options, host: &dyn Host) -> Vec<Sequence> {
    let size = model.size();
    let Some(greedy) = greedy(model, host) else { return Vec::new() };
    let first = greedy.relations[0];
    let mut found = vec![greedy];
    if size <= TINY {
        return found;
    }
    let mut roots: Vec<_> = (0..size).filter(|&relation| model.can_lead(relation)).collect();
    // Small first joins are the likeliest to lead well, if there is no time for all.
    if roots.len() * size > options.scaled(40_000) {
        roots.sort_by(|&a, &b| model.start(a).rows.total_cmp(&model.start(b).rows));
        roots.truncate(options.scaled(40_000) / size);
        roots.push(first);
    }
    let tree = SpanningTree::new(model, first, tune("IR", 1000.0), host);
    for root in roots {
        host.poll();
        found.extend(nearest_legal(model, &tree.order_from(root)));
    }
    found.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    let width = options.scaled(tune("BW", 8.0) as usize);
    if width > 0 {
        let steps = options.scaled(tune("BW", 8.0) as usize * size * size.min(100));
        found.splice(..0, beam(model, width, found[0].objective, steps, host));
    }
    found
}
