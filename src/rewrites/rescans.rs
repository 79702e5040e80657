//! Finds the subplans that read a whole table for each row.
//!
//! The planner expects the scan of an EXISTS to meet a match early. For a row without one it reads the
//! whole table, so the cost says little about such a plan.

use crate::pg::nodes::plan::{Plan, Statement};
use pgrx::pg_sys::NodeTag::{T_Material, T_SeqScan};

/// A scan of about one page takes no longer than a lookup in an index.
const HARMLESS_SCAN: f64 = 2.0;
/// The same scan costs more with the conditions that a rewrite adds to it.
const ROOM_FOR_CONDITIONS: f64 = 3.0;

/// Whether the rewritten plan repeats a much longer scan than any that the written plan repeats.
pub fn are_added(written: Statement, rewritten: Statement) -> bool {
    let allowed = ROOM_FOR_CONDITIONS * dearest_repeated_scan(written);
    dearest_repeated_scan(rewritten) > allowed.max(HARMLESS_SCAN)
}

fn dearest_repeated_scan(plan: Statement) -> f64 {
    // An uncorrelated subplan that cannot be hashed is stored, and that store is read for each row.
    let is_repeated = |top: &Plan| !top.outside_parameters().is_empty() || top.tag() == T_Material;
    let nodes = plan.subplans().flatten().filter(is_repeated).flat_map(Plan::subtree);
    nodes.filter(|node| node.tag() == T_SeqScan).map(Plan::total_cost).fold(0.0, f64::max)
}
