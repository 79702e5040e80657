//! The costs by which two forms of a statement are compared.
//!
//! A rewrite mostly trades one pass over everything for a little work for each of a few rows. If those
//! rows are more than estimated, that trade can lose by any factor. So a rewritten plan is charged for
//! being wrong. The written plan is not: where its bets come off, a user would see the rewrite as a loss.

use crate::pg::nodes::plan::{Plan, PlanView, Statement};
use crate::pg::rewrite::read::LoopParameter;
use pgrx::pg_sys::NodeTag::{T_Limit, T_SeqScan, T_Unique};

/// A table that is read in full for each row of a loop is charged so many further times. One outer row is
/// what the planner expects when it knows nothing, and a second one would already undo the gain.
const FURTHER_SCANS: f64 = 20.0;
/// The share of what a LIMIT is expected to save that is charged all the same. With none, a plan that
/// hopes to find a rare value early looks free. With all, no plan could use an index's order.
const LOST_BETS: f64 = 0.1;

/// The cost of a rewritten plan. It pays only for the risk that the written plan does not have too.
pub fn cost_in_place_of(written: Statement, rewritten: Statement) -> f64 {
    let added_risk = (risk(rewritten) - risk(written)).max(0.0);
    expected_cost(rewritten.top()) + added_risk
}

fn risk(plan: Statement) -> f64 {
    plan.tops().flat_map(Plan::subtree).map(risk_of).sum()
}

/// The planner's cost, but for one correction. It charges `DISTINCT ... LIMIT 1` for a whole group of equal
/// rows, which under `SELECT DISTINCT 1` is the whole join. The executor stops at the group's first row.
pub fn expected_cost(top: Plan) -> f64 {
    if top.is_limit_of_one()
        && let Some(unique) = top.outer()
        && unique.tag() == T_Unique
        && let Some(input) = unique.outer()
    {
        let per_row = (input.total_cost() - input.startup_cost()) / input.rows().max(1.0);
        return input.startup_cost() + per_row;
    }
    top.total_cost()
}

fn risk_of(node: Plan) -> f64 {
    if let PlanView::NestLoop(join) = node.view()
        && let Some(inner) = node.inner()
    {
        let passed: Vec<usize> = join.passed_values().map(LoopParameter::number).collect();
        return FURTHER_SCANS * cost_of_repeated_scans(inner, &passed);
    }
    if node.tag() == T_Limit
        && let Some(input) = node.outer()
    {
        return LOST_BETS * (input.total_cost() - expected_cost(node)).max(0.0);
    }
    0.0
}

/// The cost of the sequential scans below a node that depend on one of these parameters.
fn cost_of_repeated_scans(inner: Plan, passed: &[usize]) -> f64 {
    let is_repeated = |node: &Plan| {
        node.tag() == T_SeqScan
            && passed.iter().any(|&number| node.outside_parameters().contains(number))
    };
    inner.subtree().filter(is_repeated).map(Plan::total_cost).sum()
}
