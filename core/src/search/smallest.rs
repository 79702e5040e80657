//! The order that keeps the smallest relation small. The cheapest order may multiply the rows before
//! it filters them, and so not show that a join is empty.

use super::prefix::Prefix;
use crate::model::Model;
use crate::model::emptiness::{Emptiness, SURELY_SOME};

/// The order is followed for at most this many relations. Each costs a step for every neighbour,
/// which adds up in a very large join. With too few, a filter that lies several joins away from the
/// smallest relation would go unseen.
const MOST_RELATIONS: usize = 12;

/// How likely the whole join is to be empty. It starts from the smallest relation, and takes the
/// join with the fewest rows for as long as that leaves only a few.
pub fn emptiness(model: &Model) -> Emptiness {
    let rows = |relation: usize| model.start(relation).rows;
    let Some(smallest) = model.leaders().min_by(|&a, &b| rows(a).total_cmp(&rows(b))) else {
        return Emptiness::UNLIKELY;
    };

    let mut prefix = Prefix::new(model, smallest);
    for _ in 1..model.size().min(MOST_RELATIONS) {
        let Some(next) = prefix.least_extension(|part| Some(part.unrounded_rows)) else { break };
        if next.part.rows >= SURELY_SOME {
            break;
        }
        prefix.push(next.relation, next.part);
    }
    prefix.part().emptiness
}
