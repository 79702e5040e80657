//! Guards against the commonest wrong estimate: a few rows that are in fact many.

use super::merging::rough_log2;
use super::part::{greater, lesser};

/// An estimate below this is not believed, unless unique keys prove it.
const FEW_ROWS: f64 = 10.0;
/// An inner side that costs less is read about as fast as an index is probed.
const SMALL_SCAN: f64 = 4.0;
/// Below this many rows an estimate falls ever more slowly towards one.
const COLLAPSING: f64 = 4.0;
/// There, a join is believed to keep at least this share of its smaller input.
const LEAST_KEPT: f64 = 0.3;

/// Whether a join on an equality must not read its whole inner side for each outer row. That saves
/// microseconds over a hash join if the outer side is as small as estimated, and risks seconds.
#[inline]
pub fn is_risky_rescan(outer_rows: f64, inner_cost: f64) -> bool {
    outer_rows < FEW_ROWS && inner_cost > SMALL_SCAN
}

/// A join's product of sizes and selectivities, as far as it is believed. Conditions that together
/// seem to leave nothing are more often correlated than not.
#[inline]
pub(super) fn believed(product: f64, smaller_input: f64) -> f64 {
    greater(product, lesser(COLLAPSING, smaller_input) * LEAST_KEPT)
}

/// The rows to plan with, for such a product.
///
/// PostgreSQL rounds each join up to one row. Below that, a join that shrinks the result seems to
/// gain nothing, and the order that puts it off gets the lowest estimate. This never stops falling,
/// so shrinking joins still come first.
#[inline]
pub(super) fn rows(product: f64) -> f64 {
    if product >= COLLAPSING {
        return product;
    }
    let halvings = rough_log2(COLLAPSING) - rough_log2(greater(1e-200, product));
    1.0 + (COLLAPSING - 1.0) / (1.0 + halvings)
}
