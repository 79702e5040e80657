//! `qjoin.tune`: races a statement's plans, and says whether one wins clearly.

pub mod generic;
pub mod last_round;
pub mod race;
pub mod standings;

use crate::alternatives::subject::Recipe;
use crate::pg::utils::guc::Setting;
use crate::pins::cache::Origin;

/// What every plan but the current one is made under.
pub const UNHINDERED: &[Setting] =
    &[(c"qjoin.enabled", c"on"), (c"qjoin.force_order", c""), (c"qjoin.min_relations", c"2")];

fn following(plan: &[u8]) -> Recipe {
    Recipe::following(plan, Origin::Trial).with(UNHINDERED)
}
