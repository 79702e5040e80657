//! `spare_workers`: starts no parallel workers for a join that is likely to be empty, or for a small gain
//! that rests on a corrected estimate.
//!
//! ```sql
//! SELECT count(*) FROM status s JOIN orders o ON o.status_id = s.id JOIN line l ON l.orders_id = o.id
//! WHERE s.name = 'lost'
//! ```
//!
//! Workers start before anything is read, which takes far longer than finding that `status` has no such row.
//! The chance of that comes from `empty_first`.
//!
//! A right correction often leads from index lookups to a parallel scan of about their cost. But lookups in
//! memory are quicker than their cost says, and workers take longer to start.

use crate::pg::utils::guc;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::{BuiltJoin, Unjoined};

/// What workers gain counts for less as the forecast skips more of a join's work, and for nothing from this
/// share on. That is more than the strongest guess about one input skips, and less than an input that was seen
/// empty can. A lower share would deny workers to a long join on a guess. A higher one would start them for no rows.
const SKIPPED_FOR_NO_GAIN: f64 = 0.4;
/// If the forecast skips no more than this share, nearly all the work comes before the empty input, and needs
/// its workers all the same. It is a tenth of the way to no gain.
const LEAST_SKIPPED: f64 = 0.04;
/// After a correction, workers must save this many times `parallel_setup_cost`. It is a round guess: at 1, a
/// query of a few milliseconds waits longer for its workers than it ran before, and far above 4 a long scan
/// loses them.
const START_AFTER_CORRECTION: f64 = 4.0;

pub struct SpareWorkers;

impl Hedge for SpareWorkers {
    fn name(&self) -> &'static str {
        "spare_workers"
    }

    /// After a correction, makes workers dearer for the whole search, and takes them from the scans of single
    /// tables that gain too little.
    fn before_joins(&self, inputs: &mut Unjoined) -> bool {
        if inputs.checked.is_empty() {
            return false;
        }
        inputs.rules.worker_start_factor = START_AFTER_CORRECTION;

        let least_gain = START_AFTER_CORRECTION * guc::cost_settings().parallel_setup_cost;
        let mut has_acted = false;
        for rel in inputs.rels {
            if let Some(partial) = rel.partial_pathlist().next() {
                has_acted |= rel.scan_without_workers(partial.cost() + least_gain);
            }
        }
        has_acted
    }

    /// Weighs the join's cheapest path with workers against its cheapest without.
    fn withholds_workers(&self, join: &mut BuiltJoin) -> bool {
        let Some(serial) = join.rel.plain_paths().next() else {
            return false;
        };
        let Some(partial) = join.rel.partial_pathlist().next() else {
            return false;
        };
        // PostgreSQL makes a partitioned join's best paths only while it finishes the join.
        if join.rel.partitioning().is_some() {
            return false;
        }

        let mut skipped = 0.0;
        if join.forecast.is_likely_empty(join.rel) {
            let outlook = join.forecast.of(serial);
            skipped = 1.0 - outlook.expected / outlook.full;
        }
        let start_factor = join.rules.worker_start_factor;
        let is_corrected = start_factor > 1.0;
        if skipped <= LEAST_SKIPPED && !is_corrected {
            return false;
        }

        let share_counted = 1.0 - (skipped / SKIPPED_FOR_NO_GAIN).min(1.0);
        let gain = (serial.cost() - partial.cost()) * share_counted;
        gain < start_factor * guc::cost_settings().parallel_setup_cost
    }
}
