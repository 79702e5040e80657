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

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::{Method, Plan};
use crate::pg::nodes::planner::Rel;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::{
    BuiltJoin, ModelRules, Planned, Unjoined, rows_wanted, top_n,
};
use pgrx::pg_sys::NodeTag;
use qjoin_core::Scan;

/// If the LIMIT is never reached, an early sort may cost this many times as much as sorting last.
const MOST_REGRET: f64 = 2.0;
/// One that is done within this share of the cost of sorting last may risk more. It has probably
/// displaced a path from an index, on which PostgreSQL would have bet as much.
const SOON: f64 = 0.1;
const MOST_REGRET_IF_SOON: f64 = 10.0;
/// A sort takes in all rows, and there may be far more than estimated. So it must beat an index that
/// gives the order by this factor.
const LEAD_OVER_INDEX: f64 = 2.0;

pub struct EarlySort;

impl Hedge for EarlySort {
    /// Offers each table in the order of ORDER BY, unless it has such a path. PostgreSQL does that only
    /// below a Gather Merge.
    fn before_joins(&self, &mut Unjoined { root, rels, offers, .. }: &mut Unjoined) -> bool {
        if let Some(key) = rows_wanted(root).and(root.query_pathkeys().next()) {
            let is_sorted =
                |path: Path| path.param_info().is_none() && path.pathkeys().next() == Some(key);
            for &rel in rels.iter().filter(|rel| rel.is_base() && !rel.pathlist().any(is_sorted)) {
                offers.add(rel.add_sorted_path());
            }
        }
        false
    }

    fn extend_model(&self, rules: &mut ModelRules, _: &[Correction]) {
        rules.sorts_early = true;
    }

    fn after_join(&self, join: &mut BuiltJoin) -> bool {
        if join.is_top {
            drop_doubtful_sorts(join.rel);
        } else if join.sorts_midway || rows_wanted(join.rel.root()).is_some() {
            join.offers.add(join.rel.add_sorted_path());
        }
        false
    }

    /// It has acted only if the plan has taken an offer. A merge join would have sorted anyway.
    fn after_planning(&self, &Planned { plan, offers, .. }: &Planned) -> bool {
        let has_taken_one = |join: Plan| {
            let sort =
                join.outer().filter(|outer| outer.tag() == NodeTag::T_Sort && offers.has(*outer));
            sort.is_some() && join.method().is_some_and(|method| method != Method::Merge)
        };
        !offers.is_empty() && plan.nodes().any(has_taken_one)
    }
}

/// Drops the early sorts that risk more than the plan which PostgreSQL would have without them.
fn drop_doubtful_sorts(join: Rel) {
    let Some((wanted, cheapest, top_n_sort)) = top_n(join) else { return };
    let (order, sorting_last) = (join.root().query_pathkeys(), cheapest.cost() + top_n_sort);
    let wait = |path: Path| {
        let Scan { startup, cost } = path.scan();
        startup + (cost - startup) * (wanted / join.rows()).min(1.0)
    };
    let is_by_index =
        |&path: &Path| path.begins_with(order.clone()) && early_sorts(path).next().is_none();
    let by_index =
        join.plain_paths().filter(is_by_index).map(wait).filter(|&own| own < sorting_last);
    let by_index = by_index.fold(f64::INFINITY, f64::min);
    let is_doubtful = |path: Path| {
        let is_soon = path.scan().startup < SOON * sorting_last;
        let regret = if is_soon { MOST_REGRET_IF_SOON } else { MOST_REGRET };
        // Where workers could sort too, PostgreSQL itself takes that risk.
        let is_own_risk = |sort: Path| sort.rel().partial_pathlist().next().is_none();
        early_sorts(path).any(|sort| {
            by_index < LEAD_OVER_INDEX * wait(path)
                || (is_own_risk(sort) && path.cost() > regret * sorting_last)
        })
    };
    join.keep_paths(|path| path.param_info().is_some() || !is_doubtful(path));
}

/// The sorts below a path's joins, but for those that a merge join needs.
fn early_sorts(top: Path) -> impl Iterator<Item = Path> {
    let outer_sides = top.outer_sides().filter(|join| !join.is_merge_join());
    outer_sides
        .filter_map(|join| Some(join.sides()?[0]))
        .filter(|outer| outer.plan_type() == NodeTag::T_Sort)
}
