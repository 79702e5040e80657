//! Beam search, a start for the annealer.

use super::layers::{Entry, Limits, sweep};
use super::prefix::Sequence;
use crate::host::Host;
use crate::model::Model;

/// The beam has room for at least this many first relations.
const LEADERS: usize = 4;

/// Keeps `width` prefixes of each length, and returns nothing if that takes more than `steps`.
pub fn beam(
    model: &Model,
    width: usize,
    known: f64,
    steps: usize,
    host: &dyn Host,
) -> Option<Sequence> {
    let per_leader = width.div_ceil(LEADERS);
    let mut led = vec![0; model.size()];
    let thin = |entries: &mut Vec<Entry>, remaining: usize| {
        let score = |entry: &Entry| model.outlook(&entry.part, remaining);
        entries.sort_by(|a, b| score(a).total_cmp(&score(b)));
        // Without a quota, variants of one beginning fill the beam.
        led.fill(0);
        entries.retain(|entry| {
            led[usize::from(entry.first)] += 1;
            led[usize::from(entry.first)] <= per_leader
        });
        entries.truncate(width);
    };
    let limits = Limits { energy: known, steps, prefixes: 100_000, cross_products: false };
    sweep(model, &limits, host, thin).ok()?.into_iter().next()
}
