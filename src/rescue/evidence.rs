//! Measures how far a run has gone past the work that was planned for it.

use crate::alternatives::kinds::Symptoms;
use crate::pg::executor::states::NodeWork;
use crate::pg::nodes::plan::Plan;
use crate::pg::utils::guc;
use pgrx::pg_sys::NodeTag;

/// How many rounds PostgreSQL expects of a recursive query, in `cost_recursive_union`.
const RECURSION_ROUNDS: f64 = 10.0;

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

/// `above` is what its parent was planned to do.
fn planned(node: &NodeWork, parent: Plan, above: Expected) -> Expected {
    let plan = node.plan;
    let repeated = |times: f64| Expected { loops: above.loops * times.max(1.0), share: 1.0 };
    match (node.cost_per_call, parent.tag(), parent.outer().filter(|&outer| outer != plan)) {
        (Some(cost), ..) => repeated(parent.total_cost() * above.share / cost.max(0.01)),
        (_, NodeTag::T_NestLoop, Some(outer)) => repeated(outer.rows() * above.share),
        (_, NodeTag::T_RecursiveUnion, Some(_)) => repeated(RECURSION_ROUNDS),
        // A sort or a hash table reads all of its input before its first row.
        _ if parent.startup_cost() >= plan.total_cost() => repeated(1.0),
        (_, NodeTag::T_Limit, _) => {
            let run = |node: Plan| node.total_cost() - plan.startup_cost();
            Expected { share: above.share * (run(parent) / run(plan)).clamp(0.0, 1.0), ..above }
        }
        _ => above,
    }
}

/// A plan does not say how many rows a filter removes. But each would have been paid for.
fn factor(node: &NodeWork, planned: Expected, cost_per_row: f64) -> f64 {
    let (plan, loops) = (node.plan, node.loops.max(1.0));
    let own_cost = plan.total_cost() - plan.children().map(Plan::total_cost).sum::<f64>();
    let rows = node.rows / loops / (plan.rows() * planned.share + 1.0);
    let filtered = node.filtered / loops / (own_cost.max(0.0) * planned.share / cost_per_row + 1.0);
    rows.max(filtered).max(1.0) * (loops / planned.loops).max(1.0)
}

pub fn overrun(work: &[NodeWork]) -> Overrun {
    let cost_per_row = guc::cost_settings().cpu_tuple_cost.max(1e-6);
    let handled = |node: &NodeWork| node.rows + node.filtered + node.loops;
    let (mut all_planned, mut factors) = (Vec::with_capacity(work.len()), Vec::new());
    for node in work {
        let own = node
            .parent
            .map_or(ONCE, |parent| planned(node, work[parent].plan, all_planned[parent]));
        all_planned.push(own);
        factors.push((factor(node, own, cost_per_row), handled(node)));
    }
    factors.sort_by(|a, b| b.0.total_cmp(&a.0));
    let total = work.iter().map(handled).sum::<f64>().max(1.0);
    let mut rest = total / 3.0;
    let reached = factors.iter().find(|(_, handled)| {
        rest -= handled;
        rest < 0.0
    });

    let repeating = work.iter().filter(|node| node.loops > 1.0 || node.plan.is_join());
    let wasted: f64 = repeating.map(|node| node.filtered + (node.loops - node.rows).max(0.0)).sum();
    // A LIMIT that is still not full has made no use of the rows below it.
    let limited = work.iter().zip(&all_planned).filter(|(_, planned)| planned.share < 1.0);
    let wasted = wasted + limited.map(|(node, _)| node.rows).sum::<f64>();
    let busiest = work.iter().max_by(|a, b| handled(a).total_cmp(&handled(b)));
    let mut upwards = std::iter::successors(busiest, |node| Some(&work[node.parent?]));
    Overrun {
        factor: reached.map_or(1.0, |&(factor, _)| factor),
        waste: wasted / total,
        symptoms: Symptoms {
            method: upwards.find_map(|node| node.plan.method()),
            is_limited: all_planned.iter().any(|planned| planned.share < 1.0),
        },
    }
}
