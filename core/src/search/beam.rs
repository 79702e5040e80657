//! Beam search, a start for the annealer. It is the exact solver's search, but keeps only a few
//! promising prefixes of each length.

use super::layers::{Entry, Limits, sweep};
use super::prefix::Sequence;
use crate::host::Host;
use crate::model::Model;

/// The beam is shared out so that it has room for this many first relations. With no quota, variants
/// of one beginning would fill it. The planner's usual beam is just this wide, and so keeps one prefix
/// for each. A larger number would make a wide beam do the same, and never compare two variants.
const LEADERS: usize = 4;

/// This bounds the memory for the prefixes of one length, before they are thinned, to about 10 MB.
const MAX_PREFIXES: usize = 100_000;

/// Searches with `width` prefixes of each length. Returns `None` if that takes more than `steps`, or
/// finds no order as good as the objective `known`.
pub fn beam(
    model: &Model,
    width: usize,
    known: f64,
    steps: usize,
    host: &dyn Host,
) -> Option<Sequence> {
    let quota = width.div_ceil(LEADERS);
    let mut prefixes_led_by = vec![0; model.size()];
    let keep_most_promising = |entries: &mut Vec<Entry>, remaining_joins: usize| {
        let outlook = |entry: &Entry| model.outlook(&entry.part, remaining_joins);
        entries.sort_by(|a, b| outlook(a).total_cmp(&outlook(b)));

        prefixes_led_by.fill(0);
        entries.retain(|entry| {
            let count = &mut prefixes_led_by[usize::from(entry.first)];
            *count += 1;
            *count <= quota
        });
        entries.truncate(width);
    };

    let limits = Limits { energy: known, steps, prefixes: MAX_PREFIXES, cross_products: false };
    let orders = sweep(model, &limits, host, keep_most_promising).ok()?;
    orders.into_iter().next()
}
