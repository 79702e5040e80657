//! Physical coefficients: the cheapest way to run one join. The formulas follow PostgreSQL's
//! `costsize.c`, quirks included, because PostgreSQL's costing judges the orders in the end.

use super::conditions::{Link, column_bit};
use super::part::{Input, Part, greater, lesser};
use super::path_kinds::{PATH_KINDS, PathKinds, SERIAL, STREAMING, Sorted, serial_only};
use super::rules::{LEFT, RIGHT, Shape, opposite};
use crate::graph::{Access, CostSettings, Deduplicated, Graph, JoinKind, Lookup};
use crate::set::Members;

/// PostgreSQL's default `BLCKSZ`.
pub(super) const PAGE_BYTES: f64 = 8192.0;
/// `MAXALIGN(SizeofHeapTupleHeader)`, which `relation_byte_size` adds to each row.
const TUPLE_HEADER_BYTES: f64 = 24.0;

/// The least cost of a join so far, on each kind of path.
pub(super) type Best = [f64; PATH_KINDS];

/// What one relation's indexes offer to a join.
struct Indexes {
    /// Cheapest first.
    lookups: Vec<Lookup>,
    /// Each key's columns, as `column_bit`s.
    unique_keys: Vec<u64>,
}

impl Indexes {
    fn new(access: &Access) -> Self {
        let mut lookups = access.lookups.clone();
        lookups.sort_by(|a, b| a.scan.cost.total_cmp(&b.scan.cost));

        let mut unique_keys = Vec::with_capacity(access.unique_keys.len());
        for key in &access.unique_keys {
            let mut columns = 0;
            for &number in key {
                columns |= column_bit(number);
            }
            unique_keys.push(columns);
        }
        Self { lookups, unique_keys }
    }
}

/// The physical cost model. `loops`, `hashing` and `merging` each add one method of joining to it.
pub(super) struct Physical {
    pub settings: CostSettings,
    pub path_kinds: PathKinds,
    /// One for each relation.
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

/// How much a join saves by stopping at each outer row's first match.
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
    /// PostgreSQL's `compute_semi_anti_join_factors`, for a join with this inner side.
    #[inline]
    fn new(matched: f64, inner: &Part, link: &Link, kind: JoinKind) -> Self {
        let matches_per_outer_row = link.selectivity * inner.rows;
        let match_count = greater(1.0, matches_per_outer_row / matched);
        // Evenly spread matches would be found after half of this. The factor of 2 is PostgreSQL's.
        let scanned = 2.0 / (match_count + 1.0);
        let emitted = if kind == JoinKind::Anti { 1.0 - matched } else { matched };
        Self { matched, scanned, emitted }
    }
}

impl Sides<'_> {
    /// The average share of the inner side that an outer row reads. One without a match reads all.
    #[inline]
    pub fn read_share(&self) -> f64 {
        match self.early_exit {
            Some(exit) => exit.matched * exit.scanned + 1.0 - exit.matched,
            None => 1.0,
        }
    }
}

/// The bytes that a row takes when it is stored. The width of a join may come out below zero, since
/// the columns that it sheds are only estimated.
#[inline]
pub(super) fn row_bytes(width: f64) -> f64 {
    greater(0.0, width) + TUPLE_HEADER_BYTES
}

impl Physical {
    /// Assumes that `graph.has_physical_costs()`.
    pub fn new(graph: &Graph) -> Self {
        let settings = graph.costs.unwrap_or_default();
        let accesses = graph.relations.iter().filter_map(|relation| relation.access.as_ref());
        Self {
            path_kinds: PathKinds::for_whole_result(graph, &settings),
            indexes: accesses.map(Indexes::new).collect(),
            settings,
        }
    }

    /// What passing one row through a join costs, on the kind of path where it counts least.
    #[inline]
    pub fn typical_row_cost(&self) -> f64 {
        let least_share = self.path_kinds.share.into_iter().fold(1.0, lesser);
        self.settings.cpu_tuple_cost * least_share
    }

    /// Whether the equated columns identify a row of a single relation: `innerrel_is_unique`.
    #[inline]
    pub fn is_unique(&self, part: &Part, equated: u64) -> bool {
        let Some(relation) = part.single else { return false };
        let keys = &self.indexes[usize::from(relation)].unique_keys;
        keys.iter().any(|key_columns| key_columns & !equated == 0)
    }

    /// The lookups into a part, cheapest first. Only a single relation has any.
    #[inline]
    fn lookups(&self, part: &Part) -> &[Lookup] {
        match part.single {
            Some(relation) => &self.indexes[usize::from(relation)].lookups,
            None => &[],
        }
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

    /// The cost of delivering the result. If any sort will do, that may be one at the very end.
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
        // A side that reads the other's columns cannot be the outer one.
        if shape.is_lateral[opposite(inner_side)] {
            return;
        }
        let special_is_inner = shape.special_side == inner_side;
        let lookups = self.lookups(inner);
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
            sides.early_exit = Some(EarlyExit::new(link.selectivity, inner, link, shape.kind));
        }

        // A semi join's right-hand side without duplicates joins like any other relation.
        if let Some(deduplicated) = shape.deduplicated {
            if special_is_inner {
                let unique = without_duplicates(inner, deduplicated);
                let exit = EarlyExit::new(shape.matched_share(link), &unique, link, shape.kind);
                let unique_inner = Sides { inner: &unique, early_exit: Some(exit), ..sides };
                self.try_methods(&unique_inner, &[], outer.members, best);
            } else {
                let unique = without_duplicates(outer.part, deduplicated);
                let unique_outer = Sides { outer: &unique, ..sides };
                self.try_methods(&unique_outer, lookups, outer.members, best);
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
                let matched = shape.matched_share(link);
                sides.early_exit = Some(EarlyExit::new(matched, inner, link, shape.kind));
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

    /// Tries nested loops, hash joins and a merge join, as far as each can run this join.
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
            let streaming_by_loop = best[STREAMING];
            if self.settings.enable_hashjoin {
                self.hash_joins(sides, best);
            }
            if self.settings.enable_mergejoin {
                self.merge_join(sides, best);
            }
            // These two methods lose the order, which the streaming kind of path must keep.
            if self.path_kinds.sorted() == Sorted::Anyhow {
                best[STREAMING] = streaming_by_loop;
            }
        }
    }

    /// Keeps a method on each kind of path where it is the cheapest so far, like `add_path`. On top
    /// of the outer side's cost, it pays `fixed` in full and the kind's share of `divisible`.
    #[inline]
    pub fn offer(&self, sides: &Sides, fixed: f64, divisible: f64, best: &mut Best) {
        let is_serial_only = sides.is_right_join && self.path_kinds.is_parallel();
        let open_kinds = if is_serial_only { SERIAL + 1 } else { PATH_KINDS };
        for (kind, least) in best.iter_mut().enumerate().take(open_kinds) {
            let cost = sides.outer.cost[kind] + fixed + divisible * self.path_kinds.share[kind];
            *least = lesser(*least, cost);
        }
    }
}

/// A semi join's right-hand side after `create_unique_path`. Its indexes are of no more use.
fn without_duplicates(part: &Part, deduplicated: Deduplicated) -> Part {
    Part {
        rows: greater(1.0, deduplicated.rows),
        cost: serial_only(deduplicated.cost),
        single: None,
        ..*part
    }
}
