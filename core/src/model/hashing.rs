//! Hash joins: PostgreSQL's `initial_cost_hashjoin` and `final_cost_hashjoin`.

use super::methods::{Best, PAGE_BYTES, Physical, Sides, row_bytes};
use super::part::greater;
use super::path_kinds::{PATH_KINDS, SERIAL};

/// A hash table entry's headers, bucket pointer and typical padding.
const HASH_ENTRY_BYTES: f64 = 44.0;

struct HashCost {
    build: f64,
    /// For all outer rows.
    probe: f64,
}

impl Physical {
    #[inline]
    pub(super) fn hash_joins(&self, sides: &Sides, best: &mut Best) {
        let (costs, inner) = (&self.settings, sides.inner);
        let private = self.hash_join(sides, inner.rows, costs.hash_mem);
        self.offer(sides, inner.cost[SERIAL] + private.build, private.probe, best);

        if !self.path_kinds.is_parallel() || !costs.enable_parallel_hash || sides.is_right_join {
            return;
        }
        // Workers build one table together, in the memory of them all.
        let memory =
            costs.hash_mem * f64::from(self.path_kinds.workers[PATH_KINDS - 1].saturating_add(1));
        for kind in (1..PATH_KINDS).filter(|&kind| inner.cost[kind] < f64::INFINITY) {
            let share = self.path_kinds.share[kind];
            let shared = self.hash_join(sides, inner.rows * share, memory * share);
            let serial = best[SERIAL];
            self.offer(sides, inner.cost[kind] + shared.build, shared.probe, best);
            best[SERIAL] = serial;
        }
    }

    #[inline]
    fn hash_join(&self, sides: &Sides, inner_rows: f64, memory: f64) -> HashCost {
        let (costs, link) = (&self.settings, sides.link);
        let hashing = costs.cpu_operator_cost * f64::from(link.equalities);
        let bucket_rows = inner_rows * link.bucket[sides.inner_side];
        let (compared, emitted) = match sides.early_exit {
            Some(exit) => {
                let on_match = exit.matched * greater(1.0, bucket_rows * exit.scanned) * 0.5;
                (on_match + (1.0 - exit.matched) * 0.05, exit.emitted)
            }
            None => (greater(1.0, bucket_rows) * 0.5, inner_rows * link.selectivity),
        };

        let [inner_keys, outer_keys] =
            [sides.inner_side, 1 - sides.inner_side].map(|side| link.key_cost[side]);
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
