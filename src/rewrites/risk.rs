//! The cost by which two forms of a statement are compared.
//!
//! A rewrite mostly trades one pass over everything for a little work for each of a few rows. If those
//! rows are more than estimated, that trade can lose by any factor. So two kinds of plan are charged for
//! being wrong.

use crate::pg::nodes::plan::{Plan, PlanView, Statement};
use crate::pg::rewrite::read::LoopParameter;
use pgrx::pg_sys::NodeTag::{T_Limit, T_SeqScan};

/// A table that is read in full for each row of a loop is charged so many further times. One outer row is
/// what the planner expects when it knows nothing, and a second one would already undo the gain.
const FURTHER_SCANS: f64 = 20.0;
/// The share of what a LIMIT is expected to save that is charged all the same. With none, a plan that
/// hopes to find a rare value early looks free. With all, no plan could use an index's order.
const LOST_BETS: f64 = 0.1;

pub fn cost_with_risk(plan: Statement) -> f64 {
    let mut cost = plan.top().total_cost();
    for node in plan.top().subtree() {
        if let PlanView::NestLoop(join) = node.view()
            && let Some(inner) = node.inner()
        {
            let passed: Vec<usize> = join.passed_values().map(LoopParameter::number).collect();
            cost += FURTHER_SCANS * cost_of_repeated_scans(inner, &passed);
        }
        if node.tag() == T_Limit
            && let Some(input) = node.outer()
        {
            cost += LOST_BETS * (input.total_cost() - node.total_cost()).max(0.0);
        }
    }
    cost
}

/// The cost of the sequential scans below a node that depend on one of these parameters.
fn cost_of_repeated_scans(inner: Plan, passed: &[usize]) -> f64 {
    let is_repeated = |node: &Plan| {
        node.tag() == T_SeqScan
            && passed.iter().any(|&number| node.outside_parameters().contains(number))
    };
    inner.subtree().filter(is_repeated).map(Plan::total_cost).sum()
}
