//! The few kinds of path that the model keeps for each prefix, as PostgreSQL keeps several paths for
//! each relation. The first runs in one process to the end. The others do only a share of the work for
//! each row, because workers divide it or because the query stops early.

use super::part::{Part, lesser};
use crate::graph::{Access, CostSettings, Graph, Scan};

pub(super) const PATH_KINDS: usize = 3;
pub(super) const SERIAL: usize = 0;
const FEWER_WORKERS: usize = 1;
const MOST_WORKERS: usize = 2;
pub(super) const STREAMING: usize = 1;

pub(super) const fn serial_only(cost: f64) -> [f64; PATH_KINDS] {
    [cost, f64::INFINITY, f64::INFINITY]
}

/// A query that wants only part of the join's result, or wants it sorted.
#[derive(Clone, Copy, Debug)]
pub struct FirstRows {
    /// The share of the result that is read.
    pub fraction: f64,
    pub sorted: Sorted,
}

/// Where the result gets its order from. Only nested loops keep their outer side's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sorted {
    No,
    /// From the first relation's `Access::ordered` scan.
    ByIndex,
    /// From that, or from a sort below the last joins. Unsorted joins are priced too, so they can be a
    /// bushy tree's inner side.
    Anyhow,
}

impl FirstRows {
    pub(super) fn path_kinds(self) -> PathKinds {
        PathKinds {
            share: [1.0, self.fraction, 1.0],
            workers: [0; PATH_KINDS],
            first_rows: Some(self),
        }
    }
}

pub(super) struct PathKinds {
    /// The part of the per-row work that counts.
    pub share: [f64; PATH_KINDS],
    pub workers: [u16; PATH_KINDS],
    first_rows: Option<FirstRows>,
}

impl PathKinds {
    /// One parallel kind of path for the largest tables, and one for all that get fewer workers.
    pub fn for_whole_result(graph: &Graph, settings: &CostSettings) -> Self {
        let scans = graph.relations.iter().filter_map(|r| r.access.as_ref()?.parallel);
        let counts = scans.map(|scan| scan.workers);
        let most = counts.clone().max().unwrap_or(0);
        let workers = [0, counts.filter(|&count| count < most).max().unwrap_or(0), most];
        // PostgreSQL's `get_parallel_divisor`.
        let share = workers.map(f64::from).map(|workers| {
            let leader = f64::from(settings.parallel_leader_participation) * (1.0 - 0.3 * workers);
            1.0 / (workers + leader.max(0.0)).max(1.0)
        });
        Self { share, workers, first_rows: None }
    }

    pub fn scan_costs(&self, access: &Access) -> [f64; PATH_KINDS] {
        let mut costs = serial_only(access.scan.cost);
        if let Some(goal) = self.first_rows {
            let early = |scan: Scan| scan.startup + (scan.cost - scan.startup) * goal.fraction;
            let scans = match goal.sorted {
                Sorted::No => [Some(access.scan), access.fast_start, access.ordered],
                Sorted::ByIndex | Sorted::Anyhow => [access.ordered, None, None],
            };
            costs[STREAMING] = scans.into_iter().flatten().map(early).fold(f64::INFINITY, lesser);
        } else if let Some(scan) = access.parallel {
            let has_most = scan.workers == self.workers[MOST_WORKERS];
            costs[if has_most { MOST_WORKERS } else { FEWER_WORKERS }] = scan.cost;
        }
        costs
    }

    #[inline]
    pub fn is_parallel(&self) -> bool {
        self.workers[MOST_WORKERS] > 0
    }

    #[inline]
    pub fn is_for_first_rows(&self) -> bool {
        self.first_rows.is_some()
    }

    #[inline]
    pub fn sorted(&self) -> Sorted {
        self.first_rows.map_or(Sorted::No, |goal| goal.sorted)
    }

    #[inline]
    pub fn must_keep_order(&self) -> bool {
        self.sorted() == Sorted::ByIndex
    }

    pub fn can_lead(&self, start: &Part) -> bool {
        !self.must_keep_order() || start.cost[STREAMING] < f64::INFINITY
    }

    /// Closes the kinds of path that cannot win, and lets a Gather feed the serial one.
    #[inline]
    pub fn settle(&self, part: &mut Part, settings: &CostSettings) {
        let cost = &mut part.cost;
        if self.must_keep_order() {
            cost[SERIAL] = f64::INFINITY;
        } else if self.is_parallel() {
            if part.leader_only {
                *cost = serial_only(cost[SERIAL]);
            } else if cost[MOST_WORKERS] <= cost[FEWER_WORKERS] {
                cost[FEWER_WORKERS] = f64::INFINITY;
            }
            let gather = settings.parallel_setup_cost + settings.parallel_tuple_cost * part.rows;
            cost[SERIAL] =
                lesser(cost[SERIAL], lesser(cost[FEWER_WORKERS], cost[MOST_WORKERS]) + gather);
        }
    }

    /// The cost of delivering the result.
    #[inline]
    pub fn finish(&self, whole: &Part, settings: &CostSettings) -> f64 {
        if self.first_rows.is_some() {
            return whole.cost[STREAMING];
        }
        let consume = |kind: usize| {
            whole.cost[kind] + settings.result_row_cost * whole.rows * self.share[kind]
        };
        if !settings.parallel_result {
            return consume(SERIAL);
        }
        let in_workers = lesser(consume(FEWER_WORKERS), consume(MOST_WORKERS));
        lesser(consume(SERIAL), in_workers + settings.parallel_setup_cost)
    }
}
