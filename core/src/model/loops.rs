//! Nested loops: PostgreSQL's `initial_cost_nestloop` and `final_cost_nestloop`.

use super::disabled::penalty_unless;
use super::methods::{Best, EarlyExit, Physical, Sides, row_bytes};
use super::no_rescan;
use super::part::{Part, greater, lesser};
use super::path_kinds::SERIAL;
use crate::graph::Lookup;
use crate::set::Members;

const MEMOIZE_ENTRY_BYTES: f64 = 48.0;
const MEMOIZE_TUPLE_BYTES: f64 = 16.0;
/// The usable lookups that one join compares, cheapest first.
const LOOKUPS_COMPARED: usize = 4;

impl Physical {
    /// Reads the whole inner side for each outer row, perhaps from a Materialize node.
    #[inline]
    pub(super) fn plain_loop(&self, sides: &Sides, best: &mut Best) {
        let (costs, link) = (&self.settings, sides.link);
        let scan = sides.inner.cost[SERIAL];
        let is_risky =
            link.equalities > 0 && !sides.outer.is_one_row && !self.path_kinds.must_keep_order();
        let hedges = costs.avoids_rescans();
        if is_risky
            && hedges
            && costs.enable_hashjoin
            && no_rescan::is_risky_rescan(sides.outer.rows, scan)
        {
            return;
        }

        let read = EarlyExit::read_share(sides.early_exit);
        let per_pair = costs.cpu_tuple_cost
            + costs.cpu_operator_cost * f64::from(link.equalities)
            + link.key_cost[0]
            + link.key_cost[1]
            + link.other_cost;
        let rows = |side: &Part| {
            if hedges && link.conditions == 0 {
                no_rescan::rows_in_cross_product(side)
            } else {
                side.rows
            }
        };
        let pairs = rows(sides.outer) * rows(sides.inner) * read * per_pair;
        let rescans = (sides.outer.rows - 1.0) * read;
        let first_scan = scan + penalty_unless(costs.enable_nestloop);

        let reread = costs.cpu_operator_cost * sides.inner.rows;
        if costs.enable_material && rescans * scan > (rescans + 2.0) * reread {
            self.offer(sides, first_scan + 2.0 * reread, pairs + rescans * reread, best);
        } else {
            self.offer(sides, first_scan, pairs + rescans * scan, best);
        }
    }

    /// Runs an inner side that reads the outer row's columns afresh for each.
    pub(super) fn lateral_loop(&self, sides: &Sides, best: &mut Best) {
        let emit = self.settings.cpu_tuple_cost * sides.inner.rows;
        let rescans = sides.outer.rows * (sides.inner.cost[SERIAL] + emit);
        self.offer(sides, penalty_unless(self.settings.enable_nestloop), rescans, best);
    }

    #[inline]
    pub(super) fn lookup_loops<M: Members + ?Sized>(
        &self,
        sides: &Sides,
        lookups: &[Lookup],
        outer: &M,
        best: &mut Best,
    ) {
        let usable = lookups.iter().filter(|lookup| lookup.requires.iter().all(|&r| outer.has(r)));
        for lookup in usable.take(LOOKUPS_COMPARED) {
            self.lookup_loop(sides, lookup, best);
        }
    }

    #[inline]
    fn lookup_loop(&self, sides: &Sides, lookup: &Lookup, best: &mut Best) {
        let costs = &self.settings;
        let unchecked = sides.link.conditions.saturating_sub(lookup.conditions);
        let per_row = costs.cpu_tuple_cost + costs.cpu_operator_cost * f64::from(unchecked);
        let (startup, run) = (lookup.scan.startup, lookup.scan.cost - lookup.scan.startup);
        let read = EarlyExit::read_share(sides.early_exit);

        // PostgreSQL's `has_indexed_join_quals`: a row without a match then finds that out at once.
        let is_indexed = unchecked == 0 && lookup.conditions != Lookup::SUB_JOIN;
        let mut fixed = lookup.setup + penalty_unless(costs.enable_nestloop);
        let per_loop = match sides.early_exit {
            Some(exit) if is_indexed => {
                let hits = exit.matched * exit.scanned;
                let misses = (1.0 - exit.matched) / greater(1.0, lookup.rows);
                // The first scan is charged as a hit, even if no row is expected to match.
                fixed += run * exit.scanned * greater(0.0, 1.0 - exit.matched * sides.outer.rows);
                startup + run * (hits + misses) + per_row * lookup.rows * hits
            }
            _ => {
                // The first scan is charged in full.
                fixed += run * (1.0 - read);
                startup + (run + per_row * lookup.rows) * read
            }
        };

        // However few the outer rows, PostgreSQL gives each worker one.
        let undivided = f64::from(self.path_kinds.is_parallel());
        let divisible = (sides.outer.rows - undivided) * per_loop;
        self.offer(sides, fixed + undivided * per_loop, divisible, best);

        let repeats = |&distinct: &f64| sides.may_memoize && distinct < sides.outer.rows;
        if let Some(distinct) = lookup.distinct.filter(repeats) {
            let emit = per_row * lookup.rows * read;
            self.memoized_loop(sides, lookup, greater(1.0, distinct), emit, best);
        }
    }

    /// PostgreSQL's `cost_memoize_rescan`. Each worker fills a cache of its own.
    fn memoized_loop(
        &self,
        sides: &Sides,
        lookup: &Lookup,
        distinct: f64,
        emit: f64,
        best: &mut Best,
    ) {
        let costs = &self.settings;
        let entry_bytes = lookup.rows * (row_bytes(sides.inner.width) + MEMOIZE_TUPLE_BYTES)
            + MEMOIZE_ENTRY_BYTES;
        let evicted = 1.0 - lesser(1.0, costs.hash_mem / (entry_bytes * distinct));
        let upkeep =
            costs.cpu_tuple_cost * (1.0 + evicted) + costs.cpu_operator_cost * (1.0 + lookup.rows);
        let per_loop = lookup.scan.cost * evicted + upkeep + emit;
        let loops = sides.outer.rows * per_loop;
        // The first scan is charged in full, and every later one at the average rate of misses.
        let first_misses = (1.0 + distinct * (1.0 - 1.0 / sides.outer.rows)) * lookup.scan.cost;
        if self.path_kinds.is_parallel() {
            self.offer(sides, penalty_unless(costs.enable_nestloop) + first_misses, loops, best);
        } else {
            // Under a LIMIT, PostgreSQL spreads the misses over the whole run.
            self.offer(sides, penalty_unless(costs.enable_nestloop), first_misses + loops, best);
        }
    }
}
