//! Keeps a cost that qjoin has raised, or doubts, from switching on JIT compilation.
//!
//! PostgreSQL compiles a plan by its estimated cost alone. That takes up to a second, even if the
//! first input then has no rows.

use super::paths::joined::Choice;
use super::report::outcome::Search;
use crate::pg::nodes::plan::Statement;
use qjoin_core::model::Emptiness;

/// The share of a plan's cost that counts, if its join is more likely empty than not.
const IF_LIKELY_EMPTY: f64 = 0.01;
/// The same if an estimate was raised. Stock PostgreSQL may not have compiled the plan at all.
const IF_RAISED: f64 = 0.2;
/// Only a search that makes up this share of the cost speaks for the plan.
const MAIN_PART: f64 = 0.1;

pub fn restrain(plan: Statement, searches: &[Search]) {
    if !plan.is_compiled() {
        return;
    }
    let cost = plan.top().total_cost();
    let share = |search: &Search| {
        let joined = search.outcome.as_ref().ok()?;
        // The plan may have taken any path, for its order.
        joined.rel.pathlist().any(|path| path.scan().cost > MAIN_PART * cost).then_some(())?;
        let is_raised = search.remarks.corrections.iter().any(|each| each.after > each.before);
        match &joined.choice {
            Choice::Solved(solved) if solved.emptiness() >= Emptiness::LIKELY => {
                Some(IF_LIKELY_EMPTY)
            }
            _ => is_raised.then_some(IF_RAISED),
        }
    };
    plan.compile_as_if(cost * searches.iter().filter_map(share).fold(1.0, f64::min));
}
