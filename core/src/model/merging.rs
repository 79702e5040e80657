//! Merge joins and sorts: PostgreSQL's `final_cost_mergejoin`, less its discount for ending early.

use super::disabled::penalty_unless;
use super::methods::{Best, PAGE_BYTES, Physical, Sides, row_bytes};
use super::part::{Part, greater, lesser};
use super::path_kinds::SERIAL;
use super::rules::{LEFT, RIGHT, opposite};

/// The memory for each run that an external sort merges. As in `tuplesort_merge_order`, that is a
/// buffer of 32 pages, and one page each for an input and an output tape.
const MERGE_BUFFER_BYTES: f64 = 34.0 * PAGE_BYTES;
/// The fewest and the most runs that are merged at once: PostgreSQL's `MINORDER` and `MAXORDER`.
const MIN_MERGE_ORDER: f64 = 6.0;
const MAX_MERGE_ORDER: f64 = 500.0;

/// Within 0.05 of `log2`, never falling, and several times faster.
///
/// The bits of a positive f64, read as a number with 52 binary places, are its exponent plus a
/// straight line between one power of two and the next. The line is up to 0.086 too low, so half of
/// that is taken off the exponent's bias of 1023.
#[inline]
fn rough_log2(value: f64) -> f64 {
    const MANTISSA_SCALE: f64 = (1u64 << 52) as f64;
    const BIAS: f64 = 1022.957;
    let bits = value.to_bits() as i64;
    bits as f64 / MANTISSA_SCALE - BIAS
}

/// The cost of reading an input in the order of a merge key without a sort. The model knows of such
/// an order only for a single relation, from an index.
#[inline]
fn presorted_cost(input: &Part, index_cost: f64) -> f64 {
    if input.single.is_some() { index_cost } else { f64::INFINITY }
}

impl Physical {
    /// Offers a merge join. Each side is sorted, unless an index delivers it in order for less.
    #[inline]
    pub(super) fn merge_join(&self, sides: &Sides, best: &mut Best) {
        let costs = &self.settings;
        let Sides { outer, inner, link, inner_side, .. } = *sides;

        let inner_from_index = presorted_cost(inner, link.sorted_cost[inner_side]);
        let inner_from_sort = inner.cost[SERIAL] + self.sort(inner.rows, inner.width);
        let comparison = costs.cpu_operator_cost * f64::from(link.equalities)
            + link.key_cost[LEFT]
            + link.key_cost[RIGHT];
        let inner_cost = lesser(inner_from_index, inner_from_sort) + comparison * inner.rows;

        // Outer rows with equal keys read their inner rows again, unless one match is enough.
        let matches = outer.rows * inner.rows * link.selectivity;
        let rereads =
            if sides.early_exit.is_some() { 0.0 } else { greater(0.0, matches - inner.rows) };
        let merging = comparison * (outer.rows + rereads)
            + costs.cpu_operator_cost * rereads
            + (costs.cpu_tuple_cost + link.other_cost) * matches;

        // The outer side may come from an index.
        let outer_from_index = presorted_cost(outer, link.sorted_cost[opposite(inner_side)]);
        best[SERIAL] = lesser(best[SERIAL], outer_from_index + inner_cost + merging);

        // Or it is sorted, in workers if there are any. A sort reads all its input before it gives
        // a row, so it never helps the streaming kind of path.
        let sorting = self.sort(outer.rows, outer.width);
        if self.path_kinds.is_parallel() && costs.enable_sort {
            self.offer(sides, inner_cost, sorting + merging, best);
        } else {
            let cost = outer.cost[SERIAL] + inner_cost + sorting + merging;
            best[SERIAL] = lesser(best[SERIAL], cost);
        }
    }

    /// The cost of sorting, and of reading the sorted rows. The formula and its numbers are those of
    /// PostgreSQL's `cost_tuplesort`.
    #[inline]
    pub fn sort(&self, rows: f64, width: f64) -> f64 {
        let costs = &self.settings;
        let rows = greater(2.0, rows);
        let operators_per_row = 2.0 * rough_log2(rows) + 1.0;
        let mut cost =
            costs.cpu_operator_cost * rows * operators_per_row + penalty_unless(costs.enable_sort);

        // What does not fit in memory is written and read once for each pass of the merge.
        let bytes = rows * row_bytes(width);
        if bytes > costs.work_mem {
            let runs = bytes / costs.work_mem;
            let merge_order =
                (costs.work_mem / MERGE_BUFFER_BYTES).clamp(MIN_MERGE_ORDER, MAX_MERGE_ORDER);
            let passes = 1 + (rough_log2(runs) / rough_log2(merge_order)) as u16;
            let page_cost = 0.75 * costs.seq_page_cost + 0.25 * costs.random_page_cost;
            cost += 2.0 * bytes / PAGE_BYTES * f64::from(passes) * page_cost;
        }
        cost
    }
}
