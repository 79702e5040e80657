//! `spare_workers`: starts no parallel workers for a join that is likely to be empty.
//!
//! ```sql
//! SELECT count(*) FROM status s JOIN orders o ON o.status_id = s.id JOIN line l ON l.orders_id = o.id
//! WHERE s.name = 'lost'
//! ```
//!
//! Workers start before anything is read, which takes far longer than finding that `status` has no such row.
//! The chance of that comes from `empty_first`, so this does nothing without it.

use super::Hedge;
use super::stages::Join;
use crate::pg::utils::guc;

/// The chances in `Emptiness` are cautious on purpose. A join that is graded as likely to be empty is so
/// about this many times as often.
const ESTIMATED_CHANCE: f64 = 2.5;
/// If an empty input would skip less than this share of the work, the workers are needed all the same.
const LEAST_SKIPPED: f64 = 0.1;

pub struct SpareWorkers;

impl Hedge for SpareWorkers {
    fn name(&self) -> &'static str {
        "spare_workers"
    }

    fn withholds_workers(&self, Join { rel: join, forecast, .. }: &mut Join) -> bool {
        let (Some(serial), Some(partial)) =
            (join.plain_paths().next(), join.partial_pathlist().next())
        else {
            return false;
        };
        // PostgreSQL makes a partitioned join's partial paths while it finishes the join. Putting the
        // withheld ones back afterwards could free some that a Gather then uses.
        if !forecast.is_likely_empty(*join) || join.partitioning().is_some() {
            return false;
        }
        let outlook = forecast.of(serial);
        let skipped = (ESTIMATED_CHANCE * (1.0 - outlook.expected / outlook.full)).min(1.0);
        let gain = (serial.scan().cost - partial.scan().cost) * (1.0 - skipped);
        skipped > LEAST_SKIPPED && gain < guc::cost_settings().parallel_setup_cost
    }
}
