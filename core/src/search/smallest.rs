//! The order that keeps the smallest relation small. The cheapest order may multiply the rows before
//! it filters them, and so not show that a join is empty.

use super::prefix::Prefix;
use crate::model::{Emptiness, Model, SURELY_SOME};

const MOST_STEPS: usize = 12;

/// How likely the whole join is to be empty.
pub fn emptiness(model: &Model) -> Emptiness {
    let leaders = (0..model.size()).filter(|&relation| model.can_lead(relation));
    let first = leaders.min_by(|&a, &b| model.start(a).rows.total_cmp(&model.start(b).rows));
    let Some(first) = first else { return Emptiness::UNLIKELY };

    let mut prefix = Prefix::new(model, first);
    for _ in 1..model.size().min(MOST_STEPS) {
        match prefix.least_step(|next| Some(next.unrounded_rows)) {
            Some((relation, next, _)) if next.rows < SURELY_SOME => prefix.push(relation, next),
            _ => break,
        }
    }
    prefix.part().emptiness
}
