//! How many rows a join gives.

use super::conditions::Link;
use super::methods::Physical;
use super::part::{Part, greater, lesser};
use super::rules::{LEFT, RIGHT, Shape, opposite};
use crate::graph::JoinKind;

/// C_out saturates here. An f64 ends near 1e308, so the sizes of all joins can still be summed.
pub(super) const MAX_COUT_ROWS: f64 = 1e300;

/// PostgreSQL's `MAXIMUM_ROWCOUNT`.
pub(super) const MAX_POSTGRES_ROWS: f64 = 1e100;

/// PostgreSQL rounds every row count, but the model rounds only those below this. Rounding makes
/// prefixes over the same relations differ a little in their rows, and the exact solver must then
/// keep them all. From 32 rows on, not rounding is off by at most one part in 64. A lower limit
/// would stray further from PostgreSQL's estimates, and a higher one would keep more prefixes.
const ROUND_BELOW: f64 = 32.0;

/// The size of a join whose inputs have `input_rows`, before any rounding. This is the paper's
/// equation 1, with the rules of `calc_joinrel_size_estimate` for the other kinds of join.
#[inline]
pub(super) fn join_size(shape: &Shape, link: &Link, input_rows: [f64; 2]) -> f64 {
    let preserved = input_rows[opposite(shape.special_side)];
    let other = input_rows[shape.special_side];
    let pairs = preserved * (other * link.selectivity);
    match shape.kind {
        JoinKind::Inner => pairs,
        JoinKind::Left => greater(pairs, preserved) * link.afterwards,
        JoinKind::Full => greater(pairs, greater(preserved, other)) * link.afterwards,
        JoinKind::Semi => preserved * shape.matched_share(link),
        JoinKind::Anti => preserved * (1.0 - shape.matched_share(link)) * link.afterwards,
    }
}

/// PostgreSQL's `clamp_row_est`, except that large counts are not rounded.
#[inline]
pub(super) fn clamp_rows(rows: f64) -> f64 {
    if rows < ROUND_BELOW {
        // The cast is much cheaper than a call of `f64::round`.
        let rounded = (rows + 0.5) as u32;
        f64::from(rounded).max(1.0)
    } else {
        lesser(MAX_POSTGRES_ROWS, rows)
    }
}

/// Whether unique keys prove that a join has at most one row: one input has at most one, and the
/// join cannot multiply it.
#[inline]
pub(super) fn keeps_one_row(
    physical: &Physical,
    shape: &Shape,
    link: &Link,
    inputs: [&Part; 2],
) -> bool {
    let stays_one_row = |side: usize| {
        let other_side = opposite(side);
        let other = inputs[other_side];
        inputs[side].is_one_row
            && (other.is_one_row || physical.is_unique(other, link.columns[other_side]))
    };
    let preserved_side = opposite(shape.special_side);
    match shape.kind {
        JoinKind::Inner => stays_one_row(LEFT) || stays_one_row(RIGHT),
        JoinKind::Left => stays_one_row(preserved_side),
        JoinKind::Semi | JoinKind::Anti => inputs[preserved_side].is_one_row,
        JoinKind::Full => false,
    }
}
