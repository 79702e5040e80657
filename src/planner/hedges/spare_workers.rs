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
//! memory are quicker than their cost says, workers take longer to start, and no rescue can follow.

use crate::pg::nodes::planner::Rel;
use crate::pg::utils::guc;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::{BuiltJoin, ModelRules, Unjoined};

/// The chances in `Emptiness` are cautious on purpose. A join that is graded as likely to be empty is so
/// about this many times as often.
const ESTIMATED_CHANCE: f64 = 2.5;
/// If an empty input would skip less than this share of the work, the workers are needed all the same.
const LEAST_SKIPPED: f64 = 0.1;
/// After a correction, workers must save this many times `parallel_setup_cost`.
const START_AFTER_CORRECTION: f64 = 4.0;

pub struct SpareWorkers;

impl Hedge for SpareWorkers {
    fn extend_model(&self, rules: &mut ModelRules, checked: &[Correction]) {
        if !checked.is_empty() {
            rules.worker_start_factor = START_AFTER_CORRECTION;
        }
    }

    fn before_joins(&self, &mut Unjoined { rels, rules, .. }: &mut Unjoined) -> bool {
        let least_gain = rules.worker_start_factor * guc::cost_settings().parallel_setup_cost;
        let is_spared = |rel: &&Rel| {
            let partial = rel.partial_pathlist().next();
            partial.is_some_and(|partial| rel.scan_without_workers(partial.cost() + least_gain))
        };
        rules.worker_start_factor > 1.0 && rels.iter().filter(is_spared).count() > 0
    }

    fn withholds_workers(&self, built: &mut BuiltJoin) -> bool {
        let BuiltJoin { rel: join, forecast, rules, .. } = built;
        let paths = join.plain_paths().next().zip(join.partial_pathlist().next());
        // PostgreSQL makes a partitioned join's best paths only while it finishes the join.
        let Some((serial, partial)) = paths.filter(|_| join.partitioning().is_none()) else {
            return false;
        };
        let mut skipped = 0.0;
        if forecast.is_likely_empty(*join) {
            let outlook = forecast.of(serial);
            skipped = (ESTIMATED_CHANCE * (1.0 - outlook.expected / outlook.full)).min(1.0);
        }
        let gain = (serial.cost() - partial.cost()) * (1.0 - skipped);
        (skipped > LEAST_SKIPPED || rules.worker_start_factor > 1.0)
            && gain < rules.worker_start_factor * guc::cost_settings().parallel_setup_cost
    }
}
