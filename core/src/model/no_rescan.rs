//! The model's part in the hedge `no_rescan`: an estimate of a few rows may really mean many.

use super::part::{Part, greater};

/// An estimate below this is not believed, unless unique keys prove it. Filters that are wrongly taken for
/// independent give one row or a few. From about this many on, PostgreSQL's costing itself prefers a hash join, so
/// a higher bound would change little but the price of cross products. It is a round guess.
const FEW_ROWS: f64 = 10.0;
/// An inner side that costs less is read about as fast as an index is probed. It is the default cost of one
/// random page.
const SMALL_SCAN: f64 = 4.0;

/// Whether a join on an equality must not read its whole inner side for each outer row. That saves
/// microseconds over a hash join if the outer side is as small as estimated, and risks seconds.
#[inline]
pub fn is_risky_rescan(outer_rows: f64, inner_cost: f64) -> bool {
    outer_rows < FEW_ROWS && inner_cost > SMALL_SCAN
}

/// A cross product is such a loop too, but has no hash join to fall back on. So it is priced for more
/// rows, which lets an order without it win a near tie.
#[inline]
pub(super) fn rows_in_cross_product(side: &Part) -> f64 {
    if side.is_one_row { side.rows } else { greater(side.rows, FEW_ROWS) }
}
