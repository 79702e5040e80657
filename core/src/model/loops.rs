//! Nested loops: PostgreSQL's `initial_cost_nestloop` and `final_cost_nestloop`.

use super::disabled::penalty_unless;
use super::methods::{Best, Physical, Sides, row_bytes};
use super::no_rescan;
use super::part::{greater, lesser};
use super::path_kinds::SERIAL;
use super::rules::{LEFT, RIGHT};
use crate::graph::Lookup;
use crate::set::Members;

/// What `ExecEstimateCacheEntryOverheadBytes` counts for a Memoize entry, and for each row in it.
const MEMOIZE_ENTRY_BYTES: f64 = 48.0;
const MEMOIZE_TUPLE_BYTES: f64 = 16.0;

/// How many usable lookups one join compares, cheapest first. One is too few, because a dearer
/// lookup can win by giving fewer rows or by being cached. All are too many where a relation has a
/// lookup for each member of a large class, since every step of a search would price them.
const LOOKUPS_COMPARED: usize = 4;

impl Physical {
    /// Offers a loop that reads the whole inner side for each outer row, from a Materialize node if
    /// that is cheaper.
    #[inline]
    pub(super) fn plain_loop(&self, sides: &Sides, best: &mut Best) {
        let costs = &self.settings;
        let link = sides.link;
        let scan = sides.inner.cost[SERIAL];

        // The hedge `no_rescan` forbids a risky loop where a hash join can take its place.
        let avoids_rescans = costs.avoids_rescans();
        let can_hash =
            link.equalities > 0 && !self.path_kinds.must_keep_order() && costs.enable_hashjoin;
        if avoids_rescans
            && can_hash
            && !sides.outer.is_one_row
            && no_rescan::is_risky_rescan(sides.outer.rows, scan)
        {
            return;
        }
        let all_pairs = if avoids_rescans && link.conditions == 0 {
            no_rescan::rows_in_cross_product(sides.outer)
                * no_rescan::rows_in_cross_product(sides.inner)
        } else {
            sides.outer.rows * sides.inner.rows
        };

        let read_share = sides.read_share();
        let per_pair = costs.cpu_tuple_cost
            + costs.cpu_operator_cost * f64::from(link.equalities)
            + link.key_cost[LEFT]
            + link.key_cost[RIGHT]
            + link.other_cost;
        let checking = all_pairs * read_share * per_pair;
        let rescans = (sides.outer.rows - 1.0) * read_share;
        let first_scan = scan + penalty_unless(costs.enable_nestloop);

        // A Materialize node costs two operators a row to fill, and one to read again.
        let reread = costs.cpu_operator_cost * sides.inner.rows;
        if costs.enable_material && rescans * scan > (rescans + 2.0) * reread {
            self.offer(sides, first_scan + 2.0 * reread, checking + rescans * reread, best);
        } else {
            self.offer(sides, first_scan, checking + rescans * scan, best);
        }
    }

    /// Offers a loop whose inner side reads the outer row's columns, and so runs afresh each time.
    pub(super) fn lateral_loop(&self, sides: &Sides, best: &mut Best) {
        let emit = self.settings.cpu_tuple_cost * sides.inner.rows;
        let rescans = sides.outer.rows * (sides.inner.cost[SERIAL] + emit);
        self.offer(sides, penalty_unless(self.settings.enable_nestloop), rescans, best);
    }

    /// Offers loops over the lookups whose parameters the `outer` relations supply.
    #[inline]
    pub(super) fn lookup_loops<M: Members + ?Sized>(
        &self,
        sides: &Sides,
        lookups: &[Lookup],
        outer: &M,
        best: &mut Best,
    ) {
        let usable = lookups.iter().filter(|lookup| outer.has_all(&lookup.requires));
        for lookup in usable.take(LOOKUPS_COMPARED) {
            self.lookup_loop(sides, lookup, best);
        }
    }

    /// Offers a loop that runs `lookup` for each outer row, and the same under a Memoize node.
    #[inline]
    fn lookup_loop(&self, sides: &Sides, lookup: &Lookup, best: &mut Best) {
        let costs = &self.settings;
        // The join itself checks the conditions that the lookup does not.
        let unchecked = sides.link.conditions.saturating_sub(lookup.conditions);
        let per_row = costs.cpu_tuple_cost + costs.cpu_operator_cost * f64::from(unchecked);
        let startup = lookup.scan.startup;
        let run = lookup.scan.cost - lookup.scan.startup;
        let read_share = sides.read_share();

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
                fixed += run * (1.0 - read_share);
                startup + (run + per_row * lookup.rows) * read_share
            }
        };

        // However few the outer rows, PostgreSQL gives each worker one.
        let undivided_rows = f64::from(self.path_kinds.is_parallel());
        let divisible = (sides.outer.rows - undivided_rows) * per_loop;
        self.offer(sides, fixed + undivided_rows * per_loop, divisible, best);

        // A cache helps only if outer rows repeat their parameters.
        if let Some(distinct) = lookup.distinct
            && sides.may_memoize
            && distinct < sides.outer.rows
        {
            let emit = per_row * lookup.rows * read_share;
            self.memoized_loop(sides, lookup, greater(1.0, distinct), emit, best);
        }
    }

    /// PostgreSQL's `cost_memoize_rescan`, for `distinct` different parameters. `emit` is what the
    /// join spends on the rows of one lookup.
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
        // The share of the entries that do not fit, and so are looked up again.
        let evicted = 1.0 - lesser(1.0, costs.hash_mem / (entry_bytes * distinct));
        let upkeep =
            costs.cpu_tuple_cost * (1.0 + evicted) + costs.cpu_operator_cost * (1.0 + lookup.rows);
        let per_loop = lookup.scan.cost * evicted + upkeep + emit;
        let loops = sides.outer.rows * per_loop;
        // The first scan is charged in full, and every later one at the average rate of misses.
        let first_misses = (1.0 + distinct * (1.0 - 1.0 / sides.outer.rows)) * lookup.scan.cost;
        let penalty = penalty_unless(costs.enable_nestloop);
        if self.path_kinds.is_parallel() {
            // Each worker fills a cache of its own.
            self.offer(sides, penalty + first_misses, loops, best);
        } else {
            // Under a LIMIT, PostgreSQL spreads the misses over the whole run.
            self.offer(sides, penalty, first_misses + loops, best);
        }
    }
}
