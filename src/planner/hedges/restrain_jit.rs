//! `restrain_jit`: keeps a cost that qjoin has raised, or doubts, from switching on JIT compilation.
//!
//! ```sql
//! SELECT count(*) FROM status s JOIN orders o ON o.status_id = s.id JOIN payment p ON p.status_id = s.id
//! WHERE s.name = 'lost'
//! ```
//!
//! PostgreSQL compiles a plan by its estimated cost alone. That takes up to a second, even if the first
//! input then has no rows.

use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::Planned;

/// The share of a plan's cost that counts, if its join is more likely empty than not. At PostgreSQL's default
/// thresholds, such a plan is compiled only from a cost of 10 million. If it does have rows, it then runs for
/// so long that compiling is a small part.
const IF_LIKELY_EMPTY: f64 = 0.01;
/// The same if an estimate was raised, where stock PostgreSQL may not have compiled the plan at all. The dear
/// steps of JIT begin at five times `jit_above_cost` by default, so this takes a plan down by one step.
const IF_RAISED: f64 = 0.2;
/// Only a search that makes up this share of the cost speaks for the plan. It is a round guess. Near 0, a small
/// subquery would keep a long query from being compiled. Near 1, a sort above the join would silence the hedge.
const MAIN_PART: f64 = 0.1;

pub struct RestrainJit;

impl Hedge for RestrainJit {
    fn name(&self) -> &'static str {
        "restrain_jit"
    }

    /// Decides again whether to compile the plan, from a share of its cost.
    fn after_planning(&self, planned: &Planned) -> bool {
        let plan = planned.plan;
        let cost = plan.top().total_cost();
        // The search's dearest path counts, because the plan may have taken any path for its order.
        if !plan.is_compiled() || planned.most_cost <= MAIN_PART * cost {
            return false;
        }
        let share = if planned.is_likely_empty {
            IF_LIKELY_EMPTY
        } else if planned.has_raised_estimate {
            IF_RAISED
        } else {
            1.0
        };
        plan.compile_as_if(cost * share)
    }
}
