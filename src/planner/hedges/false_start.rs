//! `false_start`: drops a path that only seems to give its first rows soon.
//!
//! ```sql
//! SELECT * FROM product p JOIN line l ON l.product_id = p.id JOIN category c ON c.id = p.category_id
//! WHERE p.id <= 57 ORDER BY p.id DESC LIMIT 20
//! ```
//!
//! PostgreSQL takes the same share of a plan's whole cost as the LIMIT takes of its rows. That is far too
//! little if the rows come from a few keys at the far end of a scan, or from one row that fans out into all
//! the others. The result has to wait for those, and for the end of the scan if there are none.
//!
//! Rows that a sample has found in one part of their table may lie at the far end too. So they earn no
//! larger discount than PostgreSQL's own estimate would have.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::Rel;
use crate::planner::freedom::Freedom;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::forecast::Forecast;
use crate::planner::hedges::stages::{BuiltJoin, TopN, Unjoined};

/// The chance that a join which is estimated at one row has none. It is about 1/e, as for rows that match
/// at random.
const CHANCE_OF_NO_ROW: f64 = 0.4;
/// A merge join's side with under this share of the other's rows may hold only a corner of its keys. It is a
/// round guess: with a much larger share, ordinary joins of a parent to its children would lose their fast start.
const SPARSE: f64 = 0.001;
/// Nothing tells where that corner lies, so on average the other side is read halfway to reach it.
const SHARE_UNTIL_CORNER: f64 = 0.5;
/// A path is dropped if its first rows cost this many times another's. The margin leaves a near tie to
/// PostgreSQL, since the costs here are rough. A much wider one would let false starts through.
const CLEARLY_SLOWER: f64 = 1.1;
/// If the LIMIT is never reached, a path may cost this many times the one that it replaces. Twice is where the
/// benchmarks begin to count a loss. Without a bound, the hedge would only swap one bet for a larger one.
const MOST_REGRET: f64 = 2.0;

pub struct FalseStart;

impl Hedge for FalseStart {
    fn name(&self) -> &'static str {
        "false_start"
    }

    /// A written order does not say which of its paths to take, so without this hedge a pin could not repeat
    /// its plan.
    fn least_freedom(&self) -> Freedom {
        Freedom::Written
    }

    /// Lets the LIMIT grow as much as the estimates of clustered rows have. It then reads the same share of
    /// the join as before.
    fn before_joins(&self, inputs: &mut Unjoined) -> bool {
        for correction in inputs.checked.iter().filter(|correction| correction.is_clustered) {
            inputs.rules.limit_factor *= (correction.after / correction.before).max(1.0);
        }
        false
    }

    fn after_join(&self, join: &mut BuiltJoin) -> bool {
        join.is_top && drop_false_starts(join.rel, join.forecast)
    }
}

/// One path's way to the rows that the LIMIT reads.
struct Start {
    path: Path,
    /// The cost of all its rows.
    total: f64,
    /// The cost of that many rows in the path's own order, which an incremental sort may make do with.
    unsorted_wait: f64,
    /// The cost of those rows in the order of ORDER BY.
    sorted_wait: f64,
}

impl Start {
    fn of(path: Path, top_n: &TopN, forecast: &mut Forecast) -> Self {
        let waste = forecast.waste(path);
        let total = path.cost();
        let unsorted_wait = waste + path.scan().startup + first_rows_cost(path, top_n.wanted);
        let is_sorted = path.begins_with(path.rel().root().query_pathkeys());
        let sorted_wait = if is_sorted { unsorted_wait } else { waste + total + top_n.sort_cost };
        Self { path, total, unsorted_wait, sorted_wait }
    }

    /// Whether this path at its worst is clearly sooner than `other` at its best, and risks little more.
    fn beats(&self, other: &Self) -> bool {
        self.sorted_wait * CLEARLY_SLOWER < other.unsorted_wait
            && self.total <= MOST_REGRET * other.total
    }
}

/// Drops the paths of a finished join that would win only by a discount that they cannot earn. The cheapest
/// in total stays. Returns whether any has gone.
fn drop_false_starts(join: Rel, forecast: &mut Forecast) -> bool {
    let Some(top_n) = TopN::of(join) else {
        return false;
    };
    let mut starts = Vec::new();
    for path in join.plain_paths() {
        starts.push(Start::of(path, &top_n, forecast));
    }
    let is_beaten = |start: &Start| starts.iter().any(|rival| rival.beats(start));

    let paths_before = join.pathlist().count();
    join.keep_paths(|path| {
        path == top_n.cheapest
            || path.param_info().is_some()
            || starts.iter().any(|start| start.path == path && !is_beaten(start))
    });
    join.pathlist().count() < paths_before
}

/// What a path's first `wanted` rows cost after its start-up. It goes down the outer sides, and asks at each
/// join how much of its two inputs must be read for the rows that the join above needs.
fn first_rows_cost(top: Path, wanted: f64) -> f64 {
    let mut cost = 0.0;
    let mut rows_needed = wanted;
    for path in top.outer_sides() {
        // Rows at random places cut a run into one more gap than there are rows.
        let share = (rows_needed / (path.rows() + 1.0)).min(1.0);
        let Some([outer, inner]) = path.sides() else {
            return cost + share * run_cost(path);
        };

        let mut outer_share = share;
        let mut inner_share = share;
        if path.is_merge_join() {
            outer_share = share_merged(outer, inner, share);
            inner_share = share_merged(inner, outer, share);
        } else if path.is_nested_loop() && hangs_on_one_joined_row(path, inner) {
            // If that row is missing, the loop still goes through its whole outer side.
            outer_share = share.max(CHANCE_OF_NO_ROW);
        }

        let join_cost = (run_cost(path) - run_cost(outer) - run_cost(inner)).max(0.0);
        cost += share * join_cost + inner_share * run_cost(inner);
        rows_needed = (outer_share * outer.rows()).max(1.0);
    }
    cost
}

/// A path's cost after its start-up.
fn run_cost(path: Path) -> f64 {
    path.cost() - path.scan().startup
}

/// The share of `side` that a merge join with `other` reads, to give `share` of its own rows.
fn share_merged(side: Path, other: Path, share: f64) -> f64 {
    if other.rows() < SPARSE * side.rows() { share.max(SHARE_UNTIL_CORNER) } else { share }
}

/// Whether all of a nested loop's rows come from one estimated row of a join on its `inner` side.
fn hangs_on_one_joined_row(nested_loop: Path, inner: Path) -> bool {
    let [_, needs_inner] = nested_loop.needs_rows_of();
    needs_inner && inner.param_info().is_none() && !inner.rel().is_base() && inner.rows() <= 1.0
}
