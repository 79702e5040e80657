//! The generic plan, which a prepared statement may run in place of a plan for its values.

use crate::alternatives::subject::{Described, Recipe, Subject};
use crate::pg::utils::guc;
use crate::pg::utils::host::plan_cache_mode;
use crate::pins::labels::Labels;
use crate::tuning::following;
use pgrx::pg_sys::PlanCacheMode;
use std::time::Duration;

/// What `cached_plan_cost` charges a custom plan for each relation, in operators.
const PLANNING_COST: f64 = 1000.0;

/// PostgreSQL's `choose_custom_plan`, from the sixth run on.
pub fn is_chosen(generic: &Described, custom: &Described) -> bool {
    let relations: usize = custom.searches.iter().map(Vec::len).sum();
    let planning = PLANNING_COST * guc::cost_settings().cpu_operator_cost * (relations + 1) as f64;
    match plan_cache_mode() {
        PlanCacheMode::PLAN_CACHE_MODE_AUTO => generic.cost < custom.cost + planning,
        mode => mode == PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN,
    }
}

/// The plan that makes a prepared statement run as the trials of `plan` have, which knew their values.
pub fn for_prepared_statement(subject: &Subject, plan: &[u8], limit: Duration) -> Vec<u8> {
    let recipe = |is_generic| Recipe { is_generic, ..following(plan) };
    let shape = |is_generic| Some(subject.describe(&recipe(is_generic), limit)?.shape);
    let is_alike = shape(true).is_some_and(|generic| shape(false) == Some(generic));
    Labels { is_custom: !is_alike, ..Labels::default() }.added_to(plan)
}
