//! Follows a statement from its planning to its end, and reports to its record in the store.
//!
//! The planner always makes the usual plan. A remembered one takes its place as the executor starts. So what is
//! remembered reaches every session's cached plans, and is forgotten by them, without an invalidation.
//!
//! A statement that fails gets stock's plan from then on. That must work for statements which qjoin may not
//! plan again, so their cached plans are dropped, and PostgreSQL plans them anew.

pub mod execution;
mod first_runs;
pub mod planning;
mod replacement;
pub mod stock_share;

use crate::settings;

/// Whether qjoin has made any plan in this session that may be cached.
pub fn has_numbered_plans() -> bool {
    first_runs::last_number() > 0
}

/// Whether this session lets qjoin plan a statement a second time without being asked.
fn may_repeat() -> bool {
    settings::rescue() || settings::auto_tune()
}
