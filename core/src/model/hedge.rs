//! An estimate of a few rows may really mean many.

use super::merging::rough_log2;
use super::part::{Part, greater, lesser};
use super::rules::{LEFT, RIGHT, Shape};
use crate::graph::JoinKind;

/// An estimate below this is not believed, unless unique keys prove it.
const FEW_ROWS: f64 = 10.0;
/// An inner side that costs less is read about as fast as an index is probed.
const SMALL_SCAN: f64 = 4.0;
/// Below this many rows an estimate falls ever more slowly towards one.
const COLLAPSING: f64 = 4.0;
/// There, a join is believed to keep at least this share of its smaller input.
const LEAST_KEPT: f64 = 0.3;
/// An anti join keeps at least this share, where PostgreSQL expects every row to have a match.
const LEAST_UNMATCHED: f64 = 0.001;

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

/// Changes a join's product of sizes and selectivities into the rows that are believed.
#[inline]
pub(super) fn resize(shape: &Shape, inputs: [&Part; 2], joined: &mut Part) {
    let least = if shape.kind == JoinKind::Anti {
        // A share is the same wherever the join stands. A number of rows would favour making it last.
        inputs[1 - shape.special_side].unrounded_rows * LEAST_UNMATCHED
    } else {
        // Conditions that together seem to leave nothing are more often correlated than not.
        let smaller = lesser(inputs[LEFT].unrounded_rows, inputs[RIGHT].unrounded_rows);
        lesser(COLLAPSING, smaller) * LEAST_KEPT
    };
    joined.unrounded_rows = greater(joined.unrounded_rows, least);
    joined.rows = if joined.is_one_row { 1.0 } else { rows(joined.unrounded_rows) };
}

/// The rows to plan with, for such a product.
///
/// PostgreSQL rounds each join up to one row. Below that, a join that shrinks the result seems to
/// gain nothing, and the order that puts it off gets the lowest estimate. This never stops falling,
/// so shrinking joins still come first.
#[inline]
fn rows(product: f64) -> f64 {
    if product >= COLLAPSING {
        return product;
    }
    let halvings = rough_log2(COLLAPSING) - rough_log2(greater(1e-200, product));
    1.0 + (COLLAPSING - 1.0) / (1.0 + halvings)
}
