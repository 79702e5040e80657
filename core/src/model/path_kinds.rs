//! The kinds of path that the model keeps a cost for, as PostgreSQL keeps several paths for each
//! relation.
//!
//! The first kind runs in one process to the end. The others count only a share of the work for each
//! row, because workers divide it or because the query stops early. A kind of path that a part does
//! not have is *closed*, and costs infinity.

use super::part::{Part, lesser};
use crate::graph::{Access, CostSettings, Graph, Scan};
use std::ops::Range;

/// Every step of a search prices each kind, so they are few. Two parallel kinds let a plan that is
/// led by a large table, with many workers, be told from one that is led by a smaller table.
pub(super) const PATH_KINDS: usize = 3;
pub(super) const SERIAL: usize = 0;

/// The other kinds when the whole result is wanted. They are PostgreSQL's partial paths.
const FEWER_WORKERS: usize = 1;
const MOST_WORKERS: usize = 2;
pub(super) const PARALLEL_KINDS: Range<usize> = FEWER_WORKERS..PATH_KINDS;

/// The other kind when only the first rows are wanted. Such a search has no parallel kinds, so it
/// uses the place of one.
pub(super) const STREAMING: usize = 1;

/// The share of the leader's time that each worker takes up, in `get_parallel_divisor`.
const LEADER_TIME_PER_WORKER: f64 = 0.3;

/// The costs of a part that has only a serial path.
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
    /// The kinds of path for this goal: a serial one, and a streaming one that stops early.
    pub(super) fn path_kinds(self) -> PathKinds {
        let mut share = [1.0; PATH_KINDS];
        share[STREAMING] = self.fraction;
        PathKinds { share, workers: [0; PATH_KINDS], first_rows: Some(self) }
    }

    /// The least cost of the first rows of one relation, in the order that is wanted.
    fn scan_cost(self, access: &Access) -> f64 {
        let scans: [Option<Scan>; 3] = match self.sorted {
            Sorted::No => [Some(access.scan), access.fast_start, access.ordered],
            Sorted::ByIndex | Sorted::Anyhow => [access.ordered, None, None],
        };
        let mut least = f64::INFINITY;
        for scan in scans.into_iter().flatten() {
            least = lesser(least, scan.startup + (scan.cost - scan.startup) * self.fraction);
        }
        least
    }
}

/// What each kind of path means in the search at hand.
pub(super) struct PathKinds {
    /// For each kind, the share of the work for each row that counts.
    pub share: [f64; PATH_KINDS],
    workers: [u16; PATH_KINDS],
    first_rows: Option<FirstRows>,
}

/// The share of the rows that one process handles: the inverse of `get_parallel_divisor`.
fn parallel_share(workers: u16, settings: &CostSettings) -> f64 {
    let workers = f64::from(workers);
    let mut divisor = workers;
    if settings.parallel_leader_participation {
        divisor += (1.0 - LEADER_TIME_PER_WORKER * workers).max(0.0);
    }
    1.0 / divisor.max(1.0)
}

impl PathKinds {
    /// One parallel kind of path for the largest tables, and one for all that get fewer workers.
    pub fn for_whole_result(graph: &Graph, settings: &CostSettings) -> Self {
        let accesses = graph.relations.iter().filter_map(|relation| relation.access.as_ref());
        let worker_counts = accesses.filter_map(|access| access.parallel).map(|scan| scan.workers);
        let most = worker_counts.clone().max().unwrap_or(0);
        let second_most = worker_counts.filter(|&count| count < most).max().unwrap_or(0);

        let mut workers = [0; PATH_KINDS];
        workers[FEWER_WORKERS] = second_most;
        workers[MOST_WORKERS] = most;
        let share = workers.map(|count| parallel_share(count, settings));
        Self { share, workers, first_rows: None }
    }

    /// What reading one relation costs on each kind of path.
    pub fn scan_costs(&self, access: &Access) -> [f64; PATH_KINDS] {
        let mut costs = serial_only(access.scan.cost);
        if let Some(goal) = self.first_rows {
            costs[STREAMING] = goal.scan_cost(access);
        } else if let Some(scan) = access.parallel {
            let has_most = scan.workers == self.most_workers();
            let kind = if has_most { MOST_WORKERS } else { FEWER_WORKERS };
            costs[kind] = scan.cost;
        }
        costs
    }

    #[inline]
    pub fn most_workers(&self) -> u16 {
        self.workers[MOST_WORKERS]
    }

    #[inline]
    pub fn is_parallel(&self) -> bool {
        self.most_workers() > 0
    }

    #[inline]
    pub fn is_for_first_rows(&self) -> bool {
        self.first_rows.is_some()
    }

    #[inline]
    pub fn sorted(&self) -> Sorted {
        self.first_rows.map_or(Sorted::No, |goal| goal.sorted)
    }

    /// Whether every join must keep the order of the first relation's scan.
    #[inline]
    pub fn must_keep_order(&self) -> bool {
        self.sorted() == Sorted::ByIndex
    }

    /// Whether a single relation can be read in the order that the joins must keep, if there is one.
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
            let in_workers = lesser(cost[FEWER_WORKERS], cost[MOST_WORKERS]);
            cost[SERIAL] = lesser(cost[SERIAL], in_workers + gather);
        }
    }

    /// The cost of a part that holds every relation, with what the query spends on its rows.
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
        // Workers reduce the rows before the Gather, so only starting them is charged.
        let in_workers = lesser(consume(FEWER_WORKERS), consume(MOST_WORKERS));
        lesser(consume(SERIAL), in_workers + settings.parallel_setup_cost)
    }
}
