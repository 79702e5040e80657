//! `early_sort`: sorts below the last joins, so that those need make only the rows that a LIMIT reads.
//!
//! ```sql
//! SELECT o.id, p.name, c.name FROM orders o JOIN person p ON p.id = o.person_id
//! JOIN city c ON c.id = p.city_id JOIN line l ON l.orders_id = o.id
//! WHERE o.grade < 3 ORDER BY o.name LIMIT 20
//! ```
//!
//! Without an index on `name`, PostgreSQL joins all rows and sorts last. This offers it a sorted path for
//! `orders`, and leaves the choice to its costing.
//!
//! `orders::first_rows` looks for the orders in which such a sort pays.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::{Method, Plan};
use crate::pg::nodes::planner::Rel;
use crate::planner::freedom::Freedom;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::{BuiltJoin, Offers, Planned, TopN, Unjoined, rows_wanted};
use pgrx::pg_sys::NodeTag;

/// If the LIMIT is never reached, an early sort may cost this many times as much as sorting last. Twice is
/// where the benchmarks begin to count a loss. Near 1, no sort would pass, since the lookups that follow
/// it cost more in total than hash joins.
const MOST_REGRET: f64 = 2.0;
/// A sort that is done within this share of the cost of sorting last may risk more. It has probably displaced
/// a path from an index, on which PostgreSQL would have bet as much, and dropping it would lose both.
const SOON: f64 = 0.1;
/// Such a sort may lose the factor that it stands to gain.
const MOST_REGRET_IF_SOON: f64 = 1.0 / SOON;
/// A sort must beat an index that gives the order by this factor, because it takes in all rows, and there may
/// be far more than estimated. It is a round guess: at 1 a near tie gives up an index that would have ended
/// early, and far above 2 a long walk through an index beats a sort of a few rows.
const LEAD_OVER_INDEX: f64 = 2.0;

pub struct EarlySort;

impl Hedge for EarlySort {
    fn name(&self) -> &'static str {
        "early_sort"
    }

    /// A written order does not say where to sort, so without this hedge a pin could not repeat its plan.
    fn least_freedom(&self) -> Freedom {
        Freedom::Written
    }

    /// Offers each table in the order of ORDER BY, unless it has such a path. PostgreSQL does that only
    /// below a Gather Merge.
    fn before_joins(&self, inputs: &mut Unjoined) -> bool {
        if rows_wanted(inputs.root).is_none() {
            return false;
        }
        let Some(first_key) = inputs.root.query_pathkeys().next() else {
            return false;
        };
        let is_sorted = |path: Path| path.pathkeys().next() == Some(first_key);
        for &rel in inputs.rels {
            if rel.is_base() && !rel.plain_paths().any(is_sorted) {
                offer_sorted_path(rel, inputs.offers);
            }
        }
        false
    }

    /// Offers each join below the top in that order too. At the top, it takes back the offers that risk too much.
    fn after_join(&self, join: &mut BuiltJoin) -> bool {
        if join.is_top {
            drop_doubtful_sorts(join.rel);
        } else if join.sorts_midway || rows_wanted(join.rel.root()).is_some() {
            offer_sorted_path(join.rel, join.offers);
        }
        false
    }

    /// The hedge has acted only if the plan has taken an offer.
    fn after_planning(&self, planned: &Planned) -> bool {
        !planned.offers.is_empty()
            && planned.plan.nodes().any(|node| reads_offered_sort(node, planned.offers))
    }
}

fn offer_sorted_path(rel: Rel, offers: &Offers) {
    if let Some(sorted) = rel.add_sorted_path() {
        offers.add(sorted);
    }
}

/// Whether the node is a join over an offered sort. A merge join does not count, since it would have sorted anyway.
fn reads_offered_sort(node: Plan, offers: &Offers) -> bool {
    let Some(outer) = node.outer() else {
        return false;
    };
    outer.tag() == NodeTag::T_Sort
        && offers.has(outer)
        && node.method().is_some_and(|method| method != Method::Merge)
}

/// Drops the early sorts that risk more than the plan which PostgreSQL would have without them.
fn drop_doubtful_sorts(join: Rel) {
    let Some(top_n) = TopN::of(join) else {
        return;
    };
    let sorting_last = top_n.cheapest.cost() + top_n.sort_cost;
    let share_read = (top_n.wanted / join.rows()).min(1.0);

    // The least wait of a path that has its order from an index, if that beats sorting last.
    let mut index_wait = f64::INFINITY;
    for path in join.plain_paths() {
        if path.begins_with(join.root().query_pathkeys()) && early_sorts(path).next().is_none() {
            let wait = cost_of_share(path, share_read);
            if wait < sorting_last {
                index_wait = index_wait.min(wait);
            }
        }
    }

    let is_doubtful = |path: Path| {
        let loses_to_index = index_wait < LEAD_OVER_INDEX * cost_of_share(path, share_read);
        let is_soon = path.scan().startup < SOON * sorting_last;
        let most_regret = if is_soon { MOST_REGRET_IF_SOON } else { MOST_REGRET };
        let risks_too_much = path.cost() > most_regret * sorting_last;
        early_sorts(path)
            .any(|sort| loses_to_index || (risks_too_much && !workers_could_sort(sort)))
    };
    join.keep_paths(|path| path.param_info().is_some() || !is_doubtful(path));
}

/// What PostgreSQL charges for this share of a path's rows.
fn cost_of_share(path: Path, share: f64) -> f64 {
    let scan = path.scan();
    scan.startup + (scan.cost - scan.startup) * share
}

/// Where workers could sort too, PostgreSQL itself takes the risk of an early sort, below a Gather Merge.
fn workers_could_sort(sort: Path) -> bool {
    sort.rel().partial_pathlist().next().is_some()
}

/// The sorts below a path's joins, but for those that a merge join needs.
fn early_sorts(top: Path) -> impl Iterator<Item = Path> {
    top.outer_sides()
        .filter(|path| !path.is_merge_join())
        .filter_map(Path::sides)
        .map(|[outer, _]| outer)
        .filter(|outer| outer.plan_type() == NodeTag::T_Sort)
}
