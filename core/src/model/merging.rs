//! Merge joins and sorts: PostgreSQL's `final_cost_mergejoin`, less its discount for ending early.

use super::disabled::penalty_unless;
use super::methods::{Best, PAGE_BYTES, Physical, Sides, row_bytes};
use super::part::{Part, greater, lesser};
use super::path_kinds::SERIAL;

/// Memory for each input run of an external sort's merge.
const MERGE_BUFFER_BYTES: f64 = 34.0 * PAGE_BYTES;

/// Within 0.05 of `log2`, never falling, and several times faster.
#[inline]
pub(super) fn rough_log2(value: f64) -> f64 {
    value.to_bits() as i64 as f64 / (1u64 << 52) as f64 - 1022.957
}

impl Physical {
    /// Sorts each side, unless it is one relation that an index delivers in order.
    #[inline]
    pub(super) fn merge_join(&self, sides: &Sides, best: &mut Best) {
        let (costs, link, outer, inner) = (&self.settings, sides.link, sides.outer, sides.inner);
        let presorted = |part: &Part, side: usize| match part.single {
            Some(_) => link.sorted_cost[side],
            None => f64::INFINITY,
        };
        let inner_cost = lesser(
            presorted(inner, sides.inner_side),
            inner.cost[SERIAL] + self.sort(inner.rows, inner.width),
        );

        let matches = outer.rows * inner.rows * link.selectivity;
        let compare = costs.cpu_operator_cost * f64::from(link.equalities)
            + link.key_cost[0]
            + link.key_cost[1];
        let fixed = inner_cost + compare * inner.rows;
        let rereads =
            if sides.early_exit.is_some() { 0.0 } else { greater(0.0, matches - inner.rows) };
        let merging = compare * (outer.rows + rereads)
            + costs.cpu_operator_cost * rereads
            + (costs.cpu_tuple_cost + link.other_cost) * matches;

        // The outer side comes from an index, or is sorted, in workers if there are any.
        best[SERIAL] =
            lesser(best[SERIAL], presorted(outer, 1 - sides.inner_side) + fixed + merging);
        let sorting = self.sort(outer.rows, outer.width);
        if self.path_kinds.is_parallel() && costs.enable_sort {
            self.offer(sides, fixed, sorting + merging, best);
        } else {
            best[SERIAL] = lesser(best[SERIAL], outer.cost[SERIAL] + fixed + sorting + merging);
        }
    }

    /// PostgreSQL's `cost_tuplesort`.
    #[inline]
    pub fn sort(&self, rows: f64, width: f64) -> f64 {
        let costs = &self.settings;
        let rows = greater(2.0, rows);
        let mut cost = costs.cpu_operator_cost * rows * (2.0 * rough_log2(rows) + 1.0)
            + penalty_unless(costs.enable_sort);
        let bytes = rows * row_bytes(width);
        if bytes > costs.work_mem {
            let fan_in = (costs.work_mem / MERGE_BUFFER_BYTES).clamp(6.0, 500.0);
            let passes = 1 + (rough_log2(bytes / costs.work_mem) / rough_log2(fan_in)) as u16;
            let page_cost = 0.75 * costs.seq_page_cost + 0.25 * costs.random_page_cost;
            cost += 2.0 * bytes / PAGE_BYTES * f64::from(passes) * page_cost;
        }
        cost
    }
}
