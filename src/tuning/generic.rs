//! The generic plan, which a prepared statement may run in place of a plan for its values.

use crate::alternatives::subject::{Described, Recipe, Subject};
use crate::pg::utils::guc;
use crate::pg::utils::host::plan_cache_mode;
use crate::pins::labels::Labels;
use crate::tuning::{as_the_session_plans, following};
use pgrx::pg_sys::PlanCacheMode;
use std::time::Duration;

/// What `cached_plan_cost` charges a custom plan for each relation, in operators.
const PLANNING_COST: f64 = 1000.0;

pub struct Generic {
    pub plan: Vec<u8>,
    /// A prepared statement would go over to it.
    pub is_chosen: bool,
}

/// The session's generic plan, if it differs from the `custom` one.
pub fn find(subject: &Subject, custom: &Described, limit: Duration) -> Option<Generic> {
    let recipe = Recipe { is_generic: true, ..as_the_session_plans() };
    let generic = subject.describe(&recipe, limit)?;
    if generic.features.shape == custom.features.shape {
        return None;
    }
    Some(Generic { plan: generic.text(), is_chosen: is_chosen(&generic, custom) })
}

/// PostgreSQL's `choose_custom_plan`, from the sixth run on.
fn is_chosen(generic: &Described, custom: &Described) -> bool {
    match plan_cache_mode() {
        PlanCacheMode::PLAN_CACHE_MODE_AUTO => {
            let cost_per_relation = PLANNING_COST * guc::cost_settings().cpu_operator_cost;
            let planning_cost = cost_per_relation * (custom.relations + 1) as f64;
            generic.total_cost < custom.total_cost + planning_cost
        }
        mode => mode == PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN,
    }
}

/// The plan that makes a prepared statement run as the trials of `plan` have, which knew their values. It needs
/// `custom:`, unless it comes out the same without them.
pub fn for_prepared_statement(subject: &Subject, plan: &[u8], limit: Duration) -> Vec<u8> {
    let custom = subject.describe(&following(plan), limit);
    let generic = subject.describe(&Recipe { is_generic: true, ..following(plan) }, limit);
    let is_alike = match (custom, generic) {
        (Some(custom), Some(generic)) => custom.features.shape == generic.features.shape,
        _ => false,
    };
    Labels { is_custom: !is_alike, ..Labels::default() }.added_to(plan)
}
