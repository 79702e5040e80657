//! Measures how far a run has gone past the work that was planned for it.

use crate::alternatives::kinds::Symptoms;
use crate::pg::executor::states::NodeWork;
use crate::pg::nodes::plan::{Method, Plan};
use crate::pg::utils::guc;
use pgrx::pg_sys::NodeTag;

/// How many rounds PostgreSQL expects of a recursive query, in `cost_recursive_union`.
const RECURSION_ROUNDS: f64 = 10.0;

/// Seconds for each unit of cost. Half of the plans of the everyday queries take less than this.
pub const USUAL_PACE: f64 = 1e-5;
/// Past this, a run's time is evidence in itself.
pub const SLOW_PACE: f64 = 2e-4;

/// What the counts of a run say against its plan.
pub struct Overrun {
    /// At least a third of the rows were handled by nodes that are this many times past their plan.
    pub factor: f64,
    /// The share of the rows and loops that were joined or looked up in vain. Where that is small, the
    /// result is just larger than planned, and every plan has to make it.
    pub waste: f64,
    pub symptoms: Symptoms,
}

/// What a node was planned to do.
#[derive(Clone, Copy)]
struct Expected {
    loops: f64,
    /// The share of each loop that a LIMIT above lets it run.
    share: f64,
}

const ONCE: Expected = Expected { loops: 1.0, share: 1.0 };

/// The least cost of a subplan's call, and of a row. They only keep a cost of zero from being divided by.
const LEAST_COST_PER_CALL: f64 = 0.01;
const LEAST_COST_PER_ROW: f64 = 1e-6;

/// What each node was planned to do, in the order of `work`, where a parent comes before its inputs.
fn expectations(work: &[NodeWork]) -> Vec<Expected> {
    let mut all = Vec::with_capacity(work.len());
    for node in work {
        let expected = match node.parent {
            Some(parent) => expected_of(node, work[parent].plan, all[parent]),
            None => ONCE,
        };
        all.push(expected);
    }
    all
}

/// What a node was planned to do. `above` is what its parent was planned to do.
fn expected_of(node: &NodeWork, parent: Plan, above: Expected) -> Expected {
    let plan = node.plan;
    let repeated = |times: f64| Expected { loops: above.loops * times.max(1.0), share: 1.0 };

    // A plan does not say how often it calls a subplan, but each call is part of its caller's cost.
    if let Some(cost_per_call) = node.cost_per_call {
        return repeated(
            parent.total_cost() * above.share / cost_per_call.max(LEAST_COST_PER_CALL),
        );
    }
    // The inner side of these two is run again and again.
    if let Some(outer) = parent.outer()
        && outer != plan
    {
        match parent.tag() {
            NodeTag::T_NestLoop => return repeated(outer.rows() * above.share),
            NodeTag::T_RecursiveUnion => return repeated(RECURSION_ROUNDS),
            _ => {}
        }
    }
    // A sort or a hash table reads all of its input before its first row.
    if parent.startup_cost() >= plan.total_cost() {
        return repeated(1.0);
    }
    if parent.tag() == NodeTag::T_Limit {
        let cost_with_limit = parent.total_cost() - plan.startup_cost();
        let cost_without = plan.total_cost() - plan.startup_cost();
        let share = (cost_with_limit / cost_without).clamp(0.0, 1.0);
        return Expected { share: above.share * share, ..above };
    }
    above
}

/// How many times its planned work one node has done, and at least 1.
fn node_factor(node: &NodeWork, expected: Expected, cost_per_row: f64) -> f64 {
    let plan = node.plan;
    let loops = node.loops.max(1.0);
    let planned_rows = plan.rows() * expected.share + 1.0;
    // A plan does not say how many rows a filter removes. But each would have been paid for.
    let own_cost = plan.total_cost() - plan.children().map(Plan::total_cost).sum::<f64>();
    let planned_removals = own_cost.max(0.0) * expected.share / cost_per_row + 1.0;

    let by_rows = node.rows / loops / planned_rows;
    let by_removals = node.filtered / loops / planned_removals;
    let by_loops = (loops / expected.loops).max(1.0);
    by_rows.max(by_removals).max(1.0) * by_loops
}

/// The measure of a node's work: the rows that it has given or removed, and the times that it has started.
pub fn handled(node: &NodeWork) -> f64 {
    node.rows + node.filtered + node.loops
}

/// The greatest factor that nodes with over a third of the `total` work reach. So a small node that is far past
/// its plan does not count, and one that does most of the work does.
fn typical_factor(work: &[NodeWork], expected: &[Expected], total: f64) -> f64 {
    struct Weighted {
        factor: f64,
        handled: f64,
    }
    let cost_per_row = guc::cost_settings().cpu_tuple_cost.max(LEAST_COST_PER_ROW);
    let mut nodes = Vec::with_capacity(work.len());
    for (node, &expected) in work.iter().zip(expected) {
        let factor = node_factor(node, expected, cost_per_row);
        nodes.push(Weighted { factor, handled: handled(node) });
    }
    nodes.sort_by(|a, b| b.factor.total_cmp(&a.factor));

    let mut missing = total / 3.0;
    for node in nodes {
        missing -= node.handled;
        if missing < 0.0 {
            return node.factor;
        }
    }
    1.0
}

/// The part of the work that has led to no row of the result.
fn wasted(work: &[NodeWork], expected: &[Expected]) -> f64 {
    let mut in_joins = 0.0;
    let mut below_limits = 0.0;
    for (node, expected) in work.iter().zip(expected) {
        if node.loops > 1.0 || node.plan.is_join() {
            let empty_loops = (node.loops - node.rows).max(0.0);
            in_joins += node.filtered + empty_loops;
        }
        // A LIMIT that is still not full has made no use of the rows below it.
        if expected.share < 1.0 {
            below_limits += node.rows;
        }
    }
    in_joins + below_limits
}

/// The method of the join at or above the node that has done the most work.
fn method_of_busiest_join(work: &[NodeWork]) -> Option<Method> {
    let mut node = work.iter().max_by(|a, b| handled(a).total_cmp(&handled(b)))?;
    loop {
        if let Some(method) = node.plan.method() {
            return Some(method);
        }
        node = &work[node.parent?];
    }
}

/// Holds the counts of a run, which may be halfway, against its plan.
pub fn overrun(work: &[NodeWork]) -> Overrun {
    let expected = expectations(work);
    let total = work.iter().map(handled).sum::<f64>().max(1.0);
    Overrun {
        factor: typical_factor(work, &expected, total),
        waste: wasted(work, &expected) / total,
        symptoms: Symptoms {
            method: method_of_busiest_join(work),
            is_limited: expected.iter().any(|expected| expected.share < 1.0),
        },
    }
}
