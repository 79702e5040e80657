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

/// The share of a plan's cost that counts, if its join is more likely empty than not.
const IF_LIKELY_EMPTY: f64 = 0.01;
/// The same if an estimate was raised. Stock PostgreSQL may not have compiled the plan at all.
const IF_RAISED: f64 = 0.2;
/// Only a search that makes up this share of the cost speaks for the plan.
const MAIN_PART: f64 = 0.1;

pub struct RestrainJit;

impl Hedge for RestrainJit {
    fn after_planning(&self, planned: &Planned) -> bool {
        let (plan, cost) = (planned.plan, planned.plan.top().total_cost());
        // The plan may have taken any path, for its order.
        if !plan.is_compiled() || planned.most_cost <= MAIN_PART * cost {
            return false;
        }
        let raised = if planned.has_raised_estimate { IF_RAISED } else { 1.0 };
        let share = if planned.is_likely_empty { IF_LIKELY_EMPTY } else { raised };
        plan.compile_as_if(cost * share)
    }
}
