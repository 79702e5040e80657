//! Hash joins: PostgreSQL's `initial_cost_hashjoin` and `final_cost_hashjoin`.

use super::methods::{Best, PAGE_BYTES, Physical, Sides, row_bytes};
use super::part::greater;
use super::path_kinds::{PARALLEL_KINDS, SERIAL};
use super::rules::opposite;

/// A hash table entry's headers, bucket pointer and typical padding.
const HASH_ENTRY_BYTES: f64 = 44.0;

/// As in `final_cost_hashjoin`, a probe pays for half of the rows in its bucket, because their hash
/// values are compared before their keys are.
const COMPARED_SHARE: f64 = 0.5;
/// There, a probe that finds no match pays a tenth of that, for an average bucket of one row.
const COMPARED_ON_MISS: f64 = 0.05;

struct HashCost {
    build: f64,
    /// For all outer rows.
    probe: f64,
}

impl Physical {
    /// Offers a hash join in which each process builds its own table, and Parallel Hash joins.
    #[inline]
    pub(super) fn hash_joins(&self, sides: &Sides, best: &mut Best) {
        let costs = &self.settings;
        let inner = sides.inner;
        let private = self.hash_join(sides, inner.rows, costs.hash_mem);
        self.offer(sides, inner.cost[SERIAL] + private.build, private.probe, best);

        if !self.path_kinds.is_parallel() || !costs.enable_parallel_hash || sides.is_right_join {
            return;
        }
        // The workers and the leader build one table together, in the memory of them all.
        let processes = self.path_kinds.most_workers().saturating_add(1);
        let memory = costs.hash_mem * f64::from(processes);
        for kind in PARALLEL_KINDS {
            if inner.cost[kind] < f64::INFINITY {
                let share = self.path_kinds.share[kind];
                let shared = self.hash_join(sides, inner.rows * share, memory * share);
                // A serial path has nobody to share the table with, so it keeps its cost.
                let serial = best[SERIAL];
                self.offer(sides, inner.cost[kind] + shared.build, shared.probe, best);
                best[SERIAL] = serial;
            }
        }
    }

    /// The cost of hashing `inner_rows` rows in `memory` bytes and of probing them, without the cost
    /// of reading either input.
    #[inline]
    fn hash_join(&self, sides: &Sides, inner_rows: f64, memory: f64) -> HashCost {
        let costs = &self.settings;
        let link = sides.link;

        // How many inner rows one outer row is compared with, and how many rows it gives.
        let bucket_rows = inner_rows * link.bucket[sides.inner_side];
        let compared;
        let emitted;
        if let Some(exit) = sides.early_exit {
            let on_match = exit.matched * greater(1.0, bucket_rows * exit.scanned) * COMPARED_SHARE;
            let on_miss = (1.0 - exit.matched) * COMPARED_ON_MISS;
            compared = on_match + on_miss;
            emitted = exit.emitted;
        } else {
            compared = greater(1.0, bucket_rows) * COMPARED_SHARE;
            emitted = inner_rows * link.selectivity;
        }

        let hashing = costs.cpu_operator_cost * f64::from(link.equalities);
        let inner_keys = link.key_cost[sides.inner_side];
        let outer_keys = link.key_cost[opposite(sides.inner_side)];
        let mut build = (hashing + inner_keys + costs.cpu_tuple_cost) * inner_rows;
        let mut probe = (hashing + outer_keys) * (1.0 + compared)
            + inner_keys * compared
            + (costs.cpu_tuple_cost + link.other_cost) * emitted;

        // A table that does not fit is split into batches on disk.
        if inner_rows * (greater(0.0, sides.inner.width) + HASH_ENTRY_BYTES) > memory {
            let write_and_read = 2.0 * costs.seq_page_cost / PAGE_BYTES;
            build += write_and_read * inner_rows * row_bytes(sides.inner.width);
            probe += write_and_read * row_bytes(sides.outer.width);
        }
        HashCost { build, probe: probe * sides.outer.rows }
    }
}
