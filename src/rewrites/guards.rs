//! Whether one condition may keep rows away from another, which would fail on them.
//!
//! In `id NOT IN (...) AND code::int > 5`, PostgreSQL tests both as it scans the table, and may never
//! cast the code of an excluded row. If the first became a join, the cast would meet every row.

use crate::pg::nodes::parse::{Expr, Query, RangeEntry, View};
use crate::pg::rewrite::read::Entries;
use crate::rewrites::{copyable, is_inlined_by_planner, join_tree, levels};

/// Whether any other condition on the same entries can fail. That includes those of the levels around,
/// since the planner merges a subquery in FROM with them.
pub fn may_guard(statement: Query, level: Query, guard: Expr) -> bool {
    let mut level = level;
    let mut guarded = guard.entries_read();
    loop {
        let mut others: Vec<Expr> =
            join_tree::nodes(level).flat_map(join_tree::conditions).collect();
        others.retain(|&other| other != guard && !other.entries_read().is_disjoint(&guarded));
        // The planner moves these into WHERE.
        let having = level.having().into_iter().flat_map(Expr::conjuncts);
        others.extend(having.filter(|&condition| !has_aggregate(condition)));
        if others.into_iter().any(|other| !copyable::columns(level, other)) {
            return true;
        }
        let can_fail = |entry: RangeEntry| !entry.subquery().is_some_and(copyable::query);
        if level.range_table().any(|entry| entry.is_lateral() && can_fail(entry)) {
            return true;
        }

        let Some((outer, relid)) = place_in_from(statement, level) else {
            return level != statement && may_meet_unseen_conditions(statement, level);
        };
        level = outer;
        guarded = Entries::from([relid]);
    }
}

fn has_aggregate(condition: Expr) -> bool {
    condition.tree(Expr::children).any(|node| matches!(node.view(), View::Aggref(_)))
}

/// For a level that is a CTE or a subquery in an expression: whether the planner may merge it with another, and
/// then test conditions on its entries that can fail.
fn may_meet_unseen_conditions(statement: Query, level: Query) -> bool {
    let mut ctes = levels(statement).into_iter().flat_map(Query::ctes);
    match ctes.find(|cte| cte.query() == level) {
        Some(cte) => is_inlined_by_planner(cte),
        // The outputs of an IN become conditions of a join.
        None => {
            !level.is_grouped()
                && level.targets().any(|target| !copyable::columns(level, target.expr()))
        }
    }
}

/// The level that has this subquery in FROM, and the index of its entry there.
fn place_in_from(statement: Query, subquery: Query) -> Option<(Query, usize)> {
    for level in levels(statement) {
        for (relid, entry) in (1..).zip(level.range_table()) {
            if entry.subquery() == Some(subquery) {
                return Some((level, relid));
            }
        }
    }
    None
}
