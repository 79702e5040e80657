//! Whether one condition may keep rows away from another, which would fail on them.
//!
//! In `id NOT IN (...) AND code::int > 5`, PostgreSQL tests both as it scans the table, and may never
//! cast the code of an excluded row. If the first became a join, the cast would meet every row.

use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::rewrite::read::Entries;
use crate::rewrites::{copyable, join_tree, levels};

/// Whether any other condition on the same entries can fail. That includes those of the levels around,
/// since the planner merges a subquery in FROM with them.
pub fn may_guard(statement: Query, level: Query, guard: Expr) -> bool {
    let mut level = level;
    let mut guarded = guard.entries_read();
    loop {
        for other in join_tree::nodes(level).flat_map(join_tree::conditions) {
            let is_concerned = other != guard && !other.entries_read().is_disjoint(&guarded);
            if is_concerned && !copyable::columns(level, other) {
                return true;
            }
        }
        let Some((outer, relid)) = place_in_from(statement, level) else { return false };
        level = outer;
        guarded = Entries::from([relid]);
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
