//! Whether a run suggests that a better plan exists.
//!
//! A planner whose estimates were right has nearly always found a good plan, and trials would only add to the
//! wait. So they need a sign that it has been misled.

use crate::pg::executor::states::NodeWork;
use crate::pg::nodes::plan::Statement;
use crate::rescue::evidence::{self, SLOW_PACE};
use qjoin_core::schedule::race::LEAST_OVERRUN;
use std::time::Duration;

/// A join has worked in vain if it gives this many times fewer rows than it was expected to, and than it has
/// been given. Lookups for so few rows would have cost less than reading its inputs.
const FAR_FEWER: f64 = 10.0;
/// Another plan for that join is only worth finding if it has done this share of the run's work.
const MOST_OF_THE_WORK: f64 = 0.5;

/// `work` has the counts of a run of `plan`, which has taken `time`.
pub fn speaks_against(plan: Statement, work: &[NodeWork], time: Duration) -> bool {
    let is_slow_for_its_cost = time.as_secs_f64() > plan.cost() * SLOW_PACE;
    // Compiling can take longer than all the rest, and no count shows that.
    plan.is_compiled()
        || is_slow_for_its_cost
        || evidence::overrun(work).factor >= LEAST_OVERRUN
        || has_join_in_vain(work)
}

/// Whether most of the work has gone into a join that gave far fewer rows than expected.
fn has_join_in_vain(work: &[NodeWork]) -> bool {
    // A node comes after its parent, so going backwards completes each sum before it is passed up.
    let mut at_or_below: Vec<f64> = work.iter().map(evidence::handled).collect();
    let total: f64 = at_or_below.iter().sum();
    for (place, node) in work.iter().enumerate().rev() {
        if let Some(parent) = node.parent {
            at_or_below[parent] += at_or_below[place];
        }
    }

    work.iter().zip(at_or_below).any(|(node, handled)| {
        let expected = node.plan.rows() * node.loops;
        let ample = (node.rows + 1.0) * FAR_FEWER;
        node.plan.is_join() && expected.min(handled) >= ample && handled >= total * MOST_OF_THE_WORK
    })
}
