//! Guards against the commonest wrong estimate: a few rows that are in fact many.

use crate::graph::CostSettings;

/// An estimate below this is not believed, unless unique keys prove it.
const FEW_ROWS: f64 = 10.0;
/// An inner side that costs less is read about as fast as an index is probed.
const SMALL_SCAN: f64 = 4.0;

/// Whether a join on an equality must not read its whole inner side for each outer row. That saves
/// microseconds over a hash join if the outer side is as small as estimated, and risks seconds.
#[inline]
pub(super) fn forbids_rescans(costs: &CostSettings, outer_rows: f64, inner_cost: f64) -> bool {
    costs.hedge
        && costs.enable_hashjoin
        && outer_rows < crate::knobs::knob(2, FEW_ROWS)
        && inner_cost > crate::knobs::knob(3, SMALL_SCAN)
}
