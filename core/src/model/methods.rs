//! Physical coefficients: the cheapest way to run one join. The formulas follow PostgreSQL's
//! `costsize.c`, quirks included, because PostgreSQL's costing judges the orders in the end.

use super::conditions::{Link, column_bit};
use super::rules::Shape;
use super::tracks::{SERIAL, TRACKS, Tracks, serial_only};
use super::{Input, Part, greater, lesser};
use crate::graph::{CostSettings, Deduplicated, Graph, JoinKind, Lookup};
use crate::set::Members;

/// PostgreSQL's `disable_cost`.
const DISABLED: f64 = 1e10;
const PAGE_BYTES: f64 = 8192.0;
const TUPLE_HEADER_BYTES: f64 = 24.0;
/// A hash table entry's headers, bucket pointer and typical padding.
const HASH_ENTRY_BYTES: f64 = 44.0;
const MEMOIZE_ENTRY_BYTES: f64 = 48.0;
const MEMOIZE_TUPLE_BYTES: f64 = 16.0;
/// Memory for each input run of an external sort's merge.
const MERGE_BUFFER_BYTES: f64 = 34.0 * PAGE_BYTES;
/// The usable lookups that one join compares, cheapest first.
const LOOKUPS_COMPARED: usize = 4;

struct Indexes {
    lookups: Vec<Lookup>,
    unique_keys: Vec<u64>,
}

pub(super) struct Physical {
    pub settings: CostSettings,
    pub tracks: Tracks,
    indexes: Vec<Indexes>,
}

/// One assignment of the inputs to a join's outer and inner side.
struct Sides<'a> {
    outer: &'a Part,
    inner: &'a Part,
    link: &'a Link,
    /// The inner side's position in the link's arrays.
    inner_side: usize,
    /// Set if the join stops at an outer row's first match.
    early_exit: Option<EarlyExit>,
    /// The inner side is the preserved one, which rules out nested loops and parallel workers.
    is_right_join: bool,
}

#[derive(Clone, Copy)]
struct EarlyExit {
    /// The share of outer rows with a match.
    matched: f64,
    /// The share of the inner side that is read to find it.
    scanned: f64,
    /// The share of outer rows that the join emits.
    emitted: f64,
}

impl EarlyExit {
    /// PostgreSQL's `compute_semi_anti_join_factors`.
    #[inline]
    fn new(matched: f64, matches_per_row: f64, kind: JoinKind) -> Self {
        let scanned = 2.0 / (greater(1.0, matches_per_row / matched) + 1.0);
        Self {
            matched,
            scanned,
            emitted: if kind == JoinKind::Anti { 1.0 - matched } else { matched },
        }
    }

    /// The average share of the inner side that an outer row reads.
    #[inline]
    fn read_share(exit: Option<Self>) -> f64 {
        exit.map_or(1.0, |exit| exit.matched * exit.scanned + 1.0 - exit.matched)
    }
}

#[inline]
fn unless(enabled: bool) -> f64 {
    if enabled { 0.0 } else { DISABLED }
}

#[inline]
fn row_bytes(width: f64) -> f64 {
    greater(0.0, width) + TUPLE_HEADER_BYTES
}

/// Within 0.05 of `log2`, never falling, and several times faster.
#[inline]
fn rough_log2(value: f64) -> f64 {
    value.to_bits() as i64 as f64 / (1u64 << 52) as f64 - 1022.957
}

impl Physical {
    pub fn new(graph: &Graph) -> Self {
        let settings = graph.costs.unwrap_or_default();
        let indexes = graph.relations.iter().filter_map(|r| r.access.as_ref()).map(|access| {
            let mut lookups = access.lookups.clone();
            lookups.sort_by(|a, b| a.scan.cost.total_cmp(&b.scan.cost));
            let bits =
                |key: &Vec<u16>| key.iter().fold(0, |bits, &number| bits | column_bit(number));
            Indexes { lookups, unique_keys: access.unique_keys.iter().map(bits).collect() }
        });
        Self {
            tracks: Tracks::for_whole_result(graph, &settings),
            indexes: indexes.collect(),
            settings,
        }
    }

    #[inline]
    pub fn typical_row_cost(&self) -> f64 {
        self.settings.cpu_tuple_cost * self.tracks.share.into_iter().fold(1.0, lesser)
    }

    /// Sets `joined.cost` to the cheapest method on each track.
    #[inline]
    pub fn price<L, R>(
        &self,
        shape: &Shape,
        link: &Link,
        left: Input<L>,
        right: Input<R>,
        joined: &mut Part,
    ) where
        L: Members + ?Sized,
        R: Members,
    {
        joined.cost = [f64::INFINITY; TRACKS];
        self.try_direction(shape, link, &left, &right, 1, &mut joined.cost);
        self.try_direction(shape, link, &right, &left, 0, &mut joined.cost);
        self.tracks.settle(joined, &self.settings);
    }

    #[inline]
    fn try_direction<O, I>(
        &self,
        shape: &Shape,
        link: &Link,
        outer: &Input<O>,
        inner: &Input<I>,
        inner_side: usize,
        best: &mut [f64; TRACKS],
    ) where
        O: Members + ?Sized,
        I: Members + ?Sized,
    {
        if shape.is_lateral[1 - inner_side] {
            return;
        }
        let special_is_inner = shape.special_side == inner_side;
        let indexes = inner.part.single.map(|relation| &self.indexes[usize::from(relation)]);
        let equated = link.columns[inner_side];
        let is_unique =
            indexes.is_some_and(|own| own.unique_keys.iter().any(|key| key & !equated == 0));
        // For a unique inner side PostgreSQL takes the join's selectivity as the matched share.
        let exit = |matched, inner: &Part| {
            EarlyExit::new(matched, link.selectivity * inner.rows, shape.kind)
        };
        let mut sides = Sides {
            outer: outer.part,
            inner: inner.part,
            link,
            inner_side,
            early_exit: (is_unique && link.equalities > 0)
                .then(|| exit(link.selectivity, inner.part)),
            is_right_join: false,
        };
        let lookups = indexes.map_or(&[][..], |own| &own.lookups);
        if let Some(deduplicated) = shape.deduplicated {
            if special_is_inner {
                let inner = &without_duplicates(inner.part, deduplicated);
                let early_exit = Some(exit(shape.matched_share(link), inner));
                self.try_methods(&Sides { inner, early_exit, ..sides }, &[], outer.members, best);
            } else {
                let unique = &without_duplicates(outer.part, deduplicated);
                self.try_methods(&Sides { outer: unique, ..sides }, lookups, outer.members, best);
            }
        }
        match shape.kind {
            JoinKind::Inner => {}
            JoinKind::Left => sides.is_right_join = !special_is_inner,
            JoinKind::Full => sides.is_right_join = true,
            JoinKind::Semi | JoinKind::Anti if !special_is_inner || shape.must_deduplicate => {
                return;
            }
            JoinKind::Semi | JoinKind::Anti => {
                sides.early_exit = Some(exit(shape.matched_share(link), inner.part))
            }
        }
        if !shape.is_lateral[inner_side] {
            self.try_methods(&sides, lookups, outer.members, best);
        } else {
            self.lookup_loops(&sides, lookups, outer.members, best);
            let emit = self.settings.cpu_tuple_cost * sides.inner.rows;
            let rescans = sides.outer.rows * (sides.inner.cost[SERIAL] + emit);
            self.offer(&sides, unless(self.settings.enable_nestloop), rescans, best);
        }
        if shape.kind == JoinKind::Full && link.equalities == 0 {
            // FULL JOIN ON true runs as a merge join without keys, which costs like a loop.
            self.plain_loop(&sides, best);
        }
    }

    #[inline]
    fn try_methods<M: Members + ?Sized>(
        &self,
        sides: &Sides,
        lookups: &[Lookup],
        outer: &M,
        best: &mut [f64; TRACKS],
    ) {
        if !sides.is_right_join {
            self.lookup_loops(sides, lookups, outer, best);
            self.plain_loop(sides, best);
        }
        if sides.link.equalities > 0 && !self.tracks.must_keep_order() {
            if self.settings.enable_hashjoin {
                self.hash_joins(sides, best);
            }
            if self.settings.enable_mergejoin {
                self.merge_join(sides, best);
            }
        }
    }

    /// Records a method that pays `fixed` in full, and each track's share of `divisible`.
    #[inline]
    fn offer(&self, sides: &Sides, fixed: f64, divisible: f64, best: &mut [f64; TRACKS]) {
        let tracks = if sides.is_right_join && self.tracks.is_parallel() { 1 } else { TRACKS };
        for (track, best) in best.iter_mut().enumerate().take(tracks) {
            *best = lesser(
                *best,
                sides.outer.cost[track] + fixed + divisible * self.tracks.share[track],
            );
        }
    }

    #[inline]
    fn plain_loop(&self, sides: &Sides, best: &mut [f64; TRACKS]) {
        let (costs, link) = (&self.settings, sides.link);
        let (outer_rows, inner_rows) = (sides.outer.rows, sides.inner.rows);
        let scan = sides.inner.cost[SERIAL];
        let read = EarlyExit::read_share(sides.early_exit);
        let per_pair = costs.cpu_tuple_cost
            + costs.cpu_operator_cost * f64::from(link.equalities)
            + link.other_cost;
        let pairs = outer_rows * inner_rows * read * per_pair;
        let repeats = (outer_rows - 1.0) * read;
        let fixed = scan + unless(costs.enable_nestloop);
        let reread = costs.cpu_operator_cost * inner_rows;
        if costs.enable_material && repeats * scan > (repeats + 2.0) * reread {
            self.offer(sides, fixed + 2.0 * reread, pairs + repeats * reread, best);
        } else {
            self.offer(sides, fixed, pairs + repeats * scan, best);
        }
    }

    #[inline]
    fn lookup_loops<M: Members + ?Sized>(
        &self,
        sides: &Sides,
        lookups: &[Lookup],
        outer: &M,
        best: &mut [f64; TRACKS],
    ) {
        let costs = &self.settings;
        let usable = lookups.iter().filter(|lookup| lookup.requires.iter().all(|&r| outer.has(r)));
        for lookup in usable.take(LOOKUPS_COMPARED) {
            let unchecked = sides.link.conditions.saturating_sub(lookup.conditions);
            let per_row = costs.cpu_tuple_cost + costs.cpu_operator_cost * f64::from(unchecked);
            let (startup, run) = (lookup.scan.startup, lookup.scan.cost - lookup.scan.startup);
            let read = EarlyExit::read_share(sides.early_exit);
            let per_loop = match sides.early_exit {
                Some(exit) if unchecked == 0 => {
                    let hits = exit.matched * exit.scanned;
                    let misses = (1.0 - exit.matched) / greater(1.0, lookup.rows);
                    startup + run * (hits + misses) + per_row * lookup.rows * hits
                }
                _ => startup + (run + per_row * lookup.rows) * read,
            };
            // However few the outer rows, PostgreSQL gives each worker one.
            let undivided = f64::from(self.tracks.is_parallel());
            let fixed = unless(costs.enable_nestloop) + undivided * per_loop;
            self.offer(sides, fixed, (sides.outer.rows - undivided) * per_loop, best);
            if let Some(distinct) = lookup.distinct.filter(|&distinct| distinct < sides.outer.rows)
            {
                self.memoized_loop(
                    sides,
                    lookup,
                    greater(1.0, distinct),
                    per_row * lookup.rows * read,
                    best,
                );
            }
        }
    }

    /// PostgreSQL's `cost_memoize_rescan`. Each worker fills a cache of its own.
    fn memoized_loop(
        &self,
        sides: &Sides,
        lookup: &Lookup,
        distinct: f64,
        emit: f64,
        best: &mut [f64; TRACKS],
    ) {
        let costs = &self.settings;
        let entry_bytes = lookup.rows * (row_bytes(sides.inner.width) + MEMOIZE_TUPLE_BYTES)
            + MEMOIZE_ENTRY_BYTES;
        let evicted = 1.0 - lesser(1.0, costs.hash_mem / (entry_bytes * distinct));
        let upkeep =
            costs.cpu_tuple_cost * (1.0 + evicted) + costs.cpu_operator_cost * (1.0 + lookup.rows);
        let per_loop = lookup.scan.cost * evicted + upkeep + emit;
        let (loops, first_misses) = (sides.outer.rows * per_loop, distinct * lookup.scan.cost);
        if self.tracks.is_parallel() {
            self.offer(sides, unless(costs.enable_nestloop) + first_misses, loops, best);
        } else {
            // Under a LIMIT, PostgreSQL spreads the misses over the whole run.
            self.offer(sides, unless(costs.enable_nestloop), first_misses + loops, best);
        }
    }

    #[inline]
    fn hash_joins(&self, sides: &Sides, best: &mut [f64; TRACKS]) {
        let inner = sides.inner;
        let (fixed, divisible) = self.hash_join(sides, inner.rows, self.settings.hash_mem);
        self.offer(sides, inner.cost[SERIAL] + fixed, divisible, best);
        if !(self.tracks.is_parallel() && self.settings.enable_parallel_hash) || sides.is_right_join
        {
            return;
        }
        for build in (1..TRACKS).filter(|&track| inner.cost[track] < f64::INFINITY) {
            let share = self.tracks.share[build];
            let memory = self.settings.hash_mem
                * f64::from(self.tracks.workers[TRACKS - 1].saturating_add(1));
            let (fixed, divisible) = self.hash_join(sides, inner.rows * share, memory * share);
            let serial = best[SERIAL];
            self.offer(sides, inner.cost[build] + fixed, divisible, best);
            best[SERIAL] = serial;
        }
    }

    /// The cost of building on `inner_rows`, and of probing with every outer row.
    #[inline]
    fn hash_join(&self, sides: &Sides, inner_rows: f64, memory: f64) -> (f64, f64) {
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
        let mut build = (hashing + costs.cpu_tuple_cost) * inner_rows;
        let mut probe =
            hashing * (1.0 + compared) + (costs.cpu_tuple_cost + link.other_cost) * emitted;
        if inner_rows * (greater(0.0, sides.inner.width) + HASH_ENTRY_BYTES) > memory {
            let write_and_read = 2.0 * costs.seq_page_cost / PAGE_BYTES;
            build += write_and_read * inner_rows * row_bytes(sides.inner.width);
            probe += write_and_read * row_bytes(sides.outer.width);
        }
        (build, probe * sides.outer.rows)
    }

    /// Sorts each side, unless it is one relation that an index delivers in order.
    #[inline]
    fn merge_join(&self, sides: &Sides, best: &mut [f64; TRACKS]) {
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
        let compare = costs.cpu_operator_cost * f64::from(link.equalities);
        let fixed = inner_cost + compare * inner.rows;
        let rereads =
            if sides.early_exit.is_some() { 0.0 } else { greater(0.0, matches - inner.rows) };
        let merging = compare * (outer.rows + rereads)
            + costs.cpu_operator_cost * rereads
            + (costs.cpu_tuple_cost + link.other_cost) * matches;
        best[SERIAL] =
            lesser(best[SERIAL], presorted(outer, 1 - sides.inner_side) + fixed + merging);
        let sorting = self.sort(outer.rows, outer.width);
        if self.tracks.is_parallel() && costs.enable_sort {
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
            + unless(costs.enable_sort);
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

fn without_duplicates(part: &Part, deduplicated: Deduplicated) -> Part {
    Part {
        rows: greater(1.0, deduplicated.rows),
        cost: serial_only(deduplicated.cost),
        single: None,
        ..*part
    }
}
