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
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::forecast::Forecast;
use crate::planner::hedges::stages::{BuiltJoin, ModelRules, top_n};

/// The chance that a join which is estimated at one row has none.
const CHANCE_OF_NO_ROW: f64 = 0.4;
/// A merge join's side with under this share of the other's rows may hold only a corner of its keys.
const SPARSE: f64 = 0.001;
/// A path is dropped if its first rows cost this many times another's.
const CLEARLY_SLOWER: f64 = 1.1;
/// If the LIMIT is never reached, a path may cost this many times the one that it replaces.
const MOST_REGRET: f64 = 2.0;

pub struct FalseStart;

impl Hedge for FalseStart {
    fn extend_model(&self, rules: &mut ModelRules, checked: &[Correction]) {
        let clustered = checked.iter().filter(|each| each.is_clustered);
        rules.limit_factor = clustered.map(|each| (each.after / each.before).max(1.0)).product();
    }

    fn after_join(&self, join: &mut BuiltJoin) -> bool {
        join.is_top && drop_false_starts(join.rel, join.forecast)
    }
}

/// Drops the paths that would win only by a discount that they cannot earn. The cheapest in total stays.
fn drop_false_starts(join: Rel, forecast: &mut Forecast) -> bool {
    let Some((wanted, cheapest, top_n_sort)) = top_n(join) else { return false };
    let start = |path: Path| {
        let (waste, total) = (forecast.waste(path), path.cost());
        let unsorted = waste + path.scan().startup + first_rows(path, wanted);
        let is_sorted = path.begins_with(join.root().query_pathkeys());
        let wait = if is_sorted { unsorted } else { waste + total + top_n_sort };
        Start { path, total, unsorted, wait }
    };
    let starts: Vec<_> = join.plain_paths().map(start).collect();
    let is_beaten = |own: &Start| {
        starts.iter().any(|other| {
            other.wait * CLEARLY_SLOWER < own.unsorted && other.total <= MOST_REGRET * own.total
        })
    };
    let before = join.pathlist().count();
    join.keep_paths(|path| {
        path == cheapest
            || path.param_info().is_some()
            || starts.iter().any(|start| start.path == path && !is_beaten(start))
    });
    join.pathlist().count() < before
}

/// One path's way to the wanted rows.
struct Start {
    path: Path,
    total: f64,
    /// The cost of that many rows in its own order, which an incremental sort may make do with.
    unsorted: f64,
    wait: f64,
}

/// What a path's first rows cost after its start-up.
fn first_rows(top: Path, mut rows: f64) -> f64 {
    let run = |path: Path| path.cost() - path.scan().startup;
    let mut cost = 0.0;
    for path in top.outer_sides() {
        let share = (rows / (path.rows() + 1.0)).min(1.0);
        let Some([outer, inner]) = path.sides() else { return cost + share * run(path) };

        let (mut outer_share, mut inner_share) = (share, share);
        if path.is_merge_join() {
            let until_a_match = |own: Path, other: Path| match other.rows() < SPARSE * own.rows() {
                true => share.max(0.5),
                false => share,
            };
            (outer_share, inner_share) = (until_a_match(outer, inner), until_a_match(inner, outer));
        } else if path.is_nested_loop() && path.needs_rows_of()[1] && is_one_joined_row(inner) {
            outer_share = share.max(CHANCE_OF_NO_ROW);
        }
        cost += share * (run(path) - run(outer) - run(inner)).max(0.0) + inner_share * run(inner);
        rows = (outer_share * outer.rows()).max(1.0);
    }
    cost
}

fn is_one_joined_row(path: Path) -> bool {
    path.param_info().is_none() && !path.rel().is_base() && path.rows() <= 1.0
}
