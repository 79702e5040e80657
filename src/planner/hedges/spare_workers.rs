//! `spare_workers`: starts no parallel workers for a join that is likely to be empty.
//!
//! ```sql
//! SELECT count(*) FROM status s JOIN orders o ON o.status_id = s.id JOIN line l ON l.orders_id = o.id
//! WHERE s.name = 'lost'
//! ```
//!
//! Workers start before anything is read, which takes far longer than finding that `status` has no such row.
//! The chance of that comes from `empty_first`, so this does nothing without it.

use super::forecast::Forecast;
use crate::pg::nodes::Rel;
use crate::pg::utils::guc;

/// The chance that the estimates give an empty join, over the one that is planned with.
const ESTIMATED_CHANCE: f64 = 2.5;
/// A join that is expected to skip less of its work shows too late that it is empty.
const LEAST_SKIPPED: f64 = 0.1;

/// Whether an unfinished join is better off without parallel workers. They start before anything is
/// read, and so in vain if the join turns out empty.
pub fn is_worthwhile(join: Rel, forecast: &mut Forecast) -> bool {
    let (Some(serial), Some(partial)) = (join.plain_paths().next(), join.partial_pathlist().next())
    else {
        return false;
    };
    // Finishing a partitioned join gathers new partial paths, which the old ones could then displace.
    if !forecast.is_likely_empty(join) || join.partitioning().is_some() {
        return false;
    }
    let outlook = forecast.of(serial);
    let skipped = (ESTIMATED_CHANCE * (1.0 - outlook.expected / outlook.full)).min(1.0);
    let gain = (serial.scan().cost - partial.scan().cost) * (1.0 - skipped);
    skipped > LEAST_SKIPPED && gain < guc::cost_settings().parallel_setup_cost
}
