//! Physical coefficients: the cheapest way to run one join. The formulas follow PostgreSQL's
//! `costsize.c`, quirks included, because PostgreSQL's costing judges the orders in the end.

use super::conditions::{Link, column_bit};
use super::part::{Input, Part, greater, lesser};
use super::path_kinds::{PATH_KINDS, PathKinds, SERIAL, STREAMING, Sorted, serial_only};
use super::rules::{LEFT, RIGHT, Shape};
use crate::graph::{CostSettings, Deduplicated, Graph, JoinKind, Lookup};
use crate::set::Members;

pub(super) const PAGE_BYTES: f64 = 8192.0;
const TUPLE_HEADER_BYTES: f64 = 24.0;

/// The least cost of a join so far, on each kind of path.
pub(super) type Best = [f64; PATH_KINDS];

struct Indexes {
    lookups: Vec<Lookup>,
    unique_keys: Vec<u64>,
}

pub(super) struct Physical {
    pub settings: CostSettings,
    pub path_kinds: PathKinds,
    indexes: Vec<Indexes>,
}

/// One assignment of the inputs to a join's outer and inner side.
pub(super) struct Sides<'a> {
    pub outer: &'a Part,
    pub inner: &'a Part,
    pub link: &'a Link,
    /// The inner side's position in the link's arrays.
    pub inner_side: usize,
    /// Set if the join stops at an outer row's first match.
    pub early_exit: Option<EarlyExit>,
    /// The inner side is the preserved one, which rules out nested loops and parallel workers.
    pub is_right_join: bool,
    /// `get_memoize_path` makes no cache for a semi or anti join.
    pub may_memoize: bool,
}

#[derive(Clone, Copy)]
pub(super) struct EarlyExit {
    /// The share of outer rows with a match.
    pub matched: f64,
    /// The share of the inner side that is read to find it.
    pub scanned: f64,
    /// The share of outer rows that the join emits.
    pub emitted: f64,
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
    pub fn read_share(exit: Option<Self>) -> f64 {
        exit.map_or(1.0, |exit| exit.matched * exit.scanned + 1.0 - exit.matched)
    }
}

#[inline]
pub(super) fn row_bytes(width: f64) -> f64 {
    greater(0.0, width) + TUPLE_HEADER_BYTES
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
            path_kinds: PathKinds::for_whole_result(graph, &settings),
            indexes: indexes.collect(),
            settings,
        }
    }

    #[inline]
    pub fn typical_row_cost(&self) -> f64 {
        self.settings.cpu_tuple_cost * self.path_kinds.share.into_iter().fold(1.0, lesser)
    }

    /// Whether the equated columns identify a row of a single relation: `innerrel_is_unique`.
    #[inline]
    pub fn is_unique(&self, part: &Part, equated: u64) -> bool {
        part.single.is_some_and(|relation| {
            self.indexes[usize::from(relation)].unique_keys.iter().any(|key| key & !equated == 0)
        })
    }

    /// Sets `joined.cost` to the cheapest method on each kind of path: `populate_joinrel_with_paths`.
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
        R: Members + ?Sized,
    {
        joined.cost = [f64::INFINITY; PATH_KINDS];
        self.try_direction(shape, link, &left, right.part, RIGHT, &mut joined.cost);
        self.try_direction(shape, link, &right, left.part, LEFT, &mut joined.cost);
        self.path_kinds.settle(joined, &self.settings);
        if self.path_kinds.sorted() == Sorted::Anyhow {
            self.sort_midway(joined);
        }
    }

    /// Lets the streaming kind of path begin here, with a sort.
    pub fn sort_midway(&self, part: &mut Part) {
        if part.has_sort_key {
            let sorting = self.sort(part.rows, part.width);
            part.cost[STREAMING] = lesser(part.cost[STREAMING], part.cost[SERIAL] + sorting);
        }
    }

    /// The cost of delivering the result.
    #[inline]
    pub fn finish(&self, whole: &Part) -> f64 {
        let cost = self.path_kinds.finish(whole, &self.settings);
        if self.path_kinds.sorted() == Sorted::Anyhow {
            return lesser(cost, whole.cost[SERIAL] + self.sort(whole.rows, whole.width));
        }
        cost
    }

    /// Tries the methods with one input as the inner side: `add_paths_to_joinrel`.
    #[inline]
    fn try_direction<M: Members + ?Sized>(
        &self,
        shape: &Shape,
        link: &Link,
        outer: &Input<M>,
        inner: &Part,
        inner_side: usize,
        best: &mut Best,
    ) {
        if shape.is_lateral[1 - inner_side] {
            return;
        }
        let special_is_inner = shape.special_side == inner_side;
        let lookups = inner.single.map_or(&[][..], |own| &self.indexes[usize::from(own)].lookups);
        let exit = |matched, inner: &Part| {
            Some(EarlyExit::new(matched, link.selectivity * inner.rows, shape.kind))
        };
        let mut sides = Sides {
            outer: outer.part,
            inner,
            link,
            inner_side,
            early_exit: None,
            is_right_join: false,
            may_memoize: true,
        };
        if link.equalities > 0 && self.is_unique(inner, link.columns[inner_side]) {
            // For a unique inner side PostgreSQL takes the join's selectivity as the matched share.
            sides.early_exit = exit(link.selectivity, inner);
        }

        // A semi join's right-hand side without duplicates joins like any other relation.
        if let Some(deduplicated) = shape.deduplicated {
            if special_is_inner {
                let inner = &without_duplicates(inner, deduplicated);
                let early_exit = exit(shape.matched_share(link), inner);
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
            JoinKind::Semi | JoinKind::Anti => {
                if !special_is_inner || shape.must_deduplicate {
                    return;
                }
                sides.early_exit = exit(shape.matched_share(link), inner);
                sides.may_memoize = false;
            }
        }
        if shape.is_lateral[inner_side] {
            self.lookup_loops(&sides, lookups, outer.members, best);
            self.lateral_loop(&sides, best);
        } else {
            self.try_methods(&sides, lookups, outer.members, best);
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
        best: &mut Best,
    ) {
        if !sides.is_right_join {
            self.lookup_loops(sides, lookups, outer, best);
            self.plain_loop(sides, best);
        }
        if sides.link.equalities > 0 && !self.path_kinds.must_keep_order() {
            let in_order = best[STREAMING];
            if self.settings.enable_hashjoin {
                self.hash_joins(sides, best);
            }
            if self.settings.enable_mergejoin {
                self.merge_join(sides, best);
            }
            if self.path_kinds.sorted() == Sorted::Anyhow {
                best[STREAMING] = in_order;
            }
        }
    }

    /// Records a method that pays `fixed` in full, and each kind of path's share of `divisible`.
    #[inline]
    pub fn offer(&self, sides: &Sides, fixed: f64, divisible: f64, best: &mut Best) {
        let path_kinds =
            if sides.is_right_join && self.path_kinds.is_parallel() { 1 } else { PATH_KINDS };
        for (kind, best) in best.iter_mut().enumerate().take(path_kinds) {
            *best = lesser(
                *best,
                sides.outer.cost[kind] + fixed + divisible * self.path_kinds.share[kind],
            );
        }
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
