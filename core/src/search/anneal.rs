//! Simulated annealing between valid assignments, so the penalty terms are always zero.
//!
//! A move prices only its window. The rest of the order is priced again only if the window ends
//! in a different state and could still be accepted.

use super::moves::{Current, Move};
use super::prefix::{Sequence, nearest_legal};
use crate::host::{STEPS_BETWEEN_POLLS, Standalone};
use crate::model::{Change, Model, Part};
use crate::set;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// Temperatures are shares of the current energy, which spans many orders of magnitude. At first, a
/// move that makes the order a tenth dearer is accepted about one time in three. Much hotter, a
/// replica would lose what was good in its start. Much cooler, it could not leave that start.
const HOTTEST: f64 = 0.1;
/// This is well below the 1% that PostgreSQL takes for equal, so a run ends as a plain descent.
/// Ending hotter would leave the order unfinished, and colder would spend stages to no effect.
const COLDEST: f64 = 0.0002;
/// Each stage is then about a third cooler than the last. The temperature falls in stages so that it
/// need not be computed for every move.
const STAGES: usize = 16;

/// Two states whose costs differ this evenly, as a share of the energy, have the same future. It is
/// far below `COLDEST`, so that the error seldom decides a move, and far above rounding.
const SAME_FUTURE: f64 = 1e-6;
/// After a fall by this share of the energy, the old sums have too few digits left to build on.
const LARGE_FALL: f64 = 0.5;

/// The price of a move that is accepted.
struct Accepted {
    objective: f64,
    /// The change in cost of all the prefixes that were not priced again.
    shift: f64,
}

struct Annealer<'a> {
    model: &'a Model,
    order: Vec<usize>,
    position_of: Vec<usize>,
    /// The prefix that ends at each position.
    parts: Vec<Part>,
    objective: f64,
    /// The prefixes of the move that is being priced, from the start of its window.
    trial_parts: Vec<Part>,
    /// A buffer for the bitset of the prefix that is being priced.
    members: Vec<u64>,
    steps: usize,
}

/// Anneals the legal order `start` for about `steps` priced joins. It never returns a worse order.
pub fn anneal(
    model: &Model,
    start: &Sequence,
    steps: usize,
    seed: u64,
    should_stop: &dyn Fn() -> bool,
) -> Sequence {
    let size = model.size();
    if size < 3 {
        return start.clone();
    }
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut annealer = Annealer::new(model, &start.relations);
    let mut proposal = Move::with_capacity(size);
    let mut best = start.clone();
    let mut next_poll = 0;
    for stage in 0..STAGES {
        let progress = stage as f64 / (STAGES - 1) as f64;
        let temperature = HOTTEST * (COLDEST / HOTTEST).powf(progress);
        let stage_end = steps * (stage + 1) / STAGES;
        while annealer.steps < stage_end {
            if annealer.steps >= next_poll {
                if should_stop() {
                    return start.clone();
                }
                next_poll = annealer.steps + STEPS_BETWEEN_POLLS;
            }
            let current =
                Current { model, order: &annealer.order, position_of: &annealer.position_of };
            proposal.draw(&current, &mut rng);
            // Metropolis, with the draw made first so that hopeless moves are abandoned early.
            let rise = -temperature * (1.0 - rng.random::<f64>()).ln();
            let ceiling = model.scaled(annealer.objective, 1.0 + rise);
            annealer.attempt(proposal.start, &proposal.window, ceiling);
            if annealer.objective < best.objective {
                best.objective = annealer.objective;
                best.relations.copy_from_slice(&annealer.order);
            }
        }
    }
    // Incremental updates drift a little, so price the winner afresh.
    // This may be a helper thread, which must not poll the real host.
    match nearest_legal(model, &best.relations, &Standalone) {
        Some(winner) if winner.objective < start.objective => winner,
        _ => start.clone(),
    }
}

impl<'a> Annealer<'a> {
    /// Prices `order` for the first time, as a move whose window is the whole of it.
    fn new(model: &'a Model, order: &[usize]) -> Self {
        let mut annealer = Self {
            model,
            order: order.to_vec(),
            position_of: set::positions(order),
            parts: vec![*model.start(order[0]); order.len()],
            objective: f64::INFINITY,
            trial_parts: Vec::with_capacity(order.len()),
            members: set::empty(order.len()),
            steps: 0,
        };
        annealer.attempt(0, order, f64::INFINITY);
        annealer
    }

    /// Puts `window` at `start` if the order stays legal and its objective at most `ceiling`.
    fn attempt(&mut self, start: usize, window: &[usize], ceiling: f64) {
        self.steps += 1;
        let Some(accepted) = self.price(start, window, ceiling) else { return };
        for (position, &relation) in (start..).zip(window) {
            self.order[position] = relation;
            self.position_of[relation] = position;
        }
        let (repriced, shifted) = self.parts[start..].split_at_mut(self.trial_parts.len());
        repriced.copy_from_slice(&self.trial_parts);
        for part in shifted {
            part.add_cost(accepted.shift);
        }
        self.objective = accepted.objective;
    }

    /// Prices the order with `window` at `start`, and fills `trial_parts` as far as it gets. Returns
    /// `None` if that order is the same, is illegal, or costs more than `ceiling`.
    fn price(&mut self, start: usize, window: &[usize], ceiling: f64) -> Option<Accepted> {
        let model = self.model;
        let size = self.order.len();
        let end = start + window.len();
        let is_priced = self.objective < f64::INFINITY;
        if window == &self.order[start..end] && is_priced {
            return None;
        }
        self.trial_parts.clear();
        set::assign(&mut self.members, &self.order[..start]);
        let mut part = self.parts[start.saturating_sub(1)];
        for (position, &relation) in (start..).zip(window.iter().chain(&self.order[end..])) {
            self.steps += 1;
            part = if position == 0 {
                *model.start(relation)
            } else if position >= end || model.may_follow(&part, &self.members, relation) {
                model.extend(&part, &self.members[..], relation)?
            } else {
                return None;
            };
            set::insert(&mut self.members, relation);
            self.trial_parts.push(part);
            if position + 1 == size {
                break;
            }
            if model.energy(&part) > ceiling {
                return None;
            }
            // From the window's end on, each prefix holds the same relations as before the move.
            if position + 1 >= end {
                let Change { least, most } = part.change_from(&self.parts[position]);
                if self.objective + least > ceiling {
                    return None;
                }
                let work = model.without_penalties(self.objective);
                if most - least <= SAME_FUTURE * work && least > -LARGE_FALL * work {
                    return Some(Accepted { objective: self.objective + most, shift: most });
                }
            }
        }
        let objective = model.objective(&part);
        if objective <= ceiling { Some(Accepted { objective, shift: 0.0 }) } else { None }
    }
}
