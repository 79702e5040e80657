//! Lets a rewritten NOT IN stop early, as the written one can.
//!
//! A NOT IN that is not hashed reads its subquery only as far as each value's first match. If all values
//! match early, as in a search for orphans that finds none, it is quick whatever the subquery's size. An
//! anti join without an index reads everything. So such a join first looks in the subquery's first rows, in
//! steps of growing size. The executor reads a step only once some value has passed the one before, and
//! the whole subquery only once one has passed them all. This file chooses the sizes.

use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::rewrite::read::hash_memory;
use crate::settings;
use pgrx::pg_sys::NodeTag::T_Material;

/// Hashing so many rows takes well under a millisecond.
const FIRST_STEP: i64 = 2000;
/// Each step is a subquery to plan, which speaks for few. But a step is read in full for one value that has
/// just missed the one before, which speaks for small ones.
const GROWTH: i64 = 8;
/// The planner's cost of reading one row and hashing it, at default settings.
const COST_PER_ROW: f64 = 0.025;
/// A step may take this share of the join's cost and of the subquery's rows. It is lost if a value has no match.
const LARGEST_SHARE: f64 = 0.125;
/// What the planner adds to a row's width when it decides whether a subquery can be hashed, and room
/// for the key of a correlated one.
const BYTES_PER_ROW: f64 = 48.0;
/// Under `qjoin.debug_rewrites`, so that the steps show on tiny tables.
const DEBUG_STEPS: [i64; 2] = [1, 3];

/// The numbers of rows for each step. There are none if the written plan cannot stop early, or if the
/// rewritten one is too cheap to need them.
pub fn steps(written: Statement, rewritten_cost: f64) -> Vec<i64> {
    let repeated = written.subplans().flatten().filter(|&top| is_read_for_each_value(top));
    let Some(largest) = repeated.max_by(|a, b| a.total_cost().total_cmp(&b.total_cost())) else {
        return Vec::new();
    };
    if settings::DEBUG_REWRITES.get() {
        return DEBUG_STEPS.to_vec();
    }

    // The rows of a correlated subquery are those for one value, so only its cost tells its size.
    let is_correlated = largest.tag() != T_Material;
    let size = if is_correlated { largest.total_cost() / COST_PER_ROW } else { largest.rows() };
    let affordable_rows = LARGEST_SHARE * size.min(rewritten_cost / COST_PER_ROW);
    let hashable_rows = hash_memory() / (f64::from(largest.width()) + BYTES_PER_ROW);
    let most_rows = affordable_rows.min(hashable_rows);
    let mut steps = Vec::new();
    let mut rows = FIRST_STEP;
    while rows as f64 <= most_rows {
        steps.push(rows);
        // A subquery that gives far fewer rows than estimated would run to its end in each step.
        if !is_correlated && !largest.subtree().all(Plan::passes_all_rows) {
            break;
        }
        rows *= GROWTH;
    }
    steps
}

/// Whether a subplan is correlated, or has the node that the planner puts on top of one that it cannot hash.
fn is_read_for_each_value(top: Plan) -> bool {
    top.tag() == T_Material || top.outside_parameters().iter().next().is_some()
}
