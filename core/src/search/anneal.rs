//! Simulated annealing between valid assignments, so the penalty terms are always zero.
//!
//! A move prices only its window. The rest of the order is priced again only if the window ends
//! in a different state and could still be accepted.

use super::moves::{Current, Move};
use super::prefix::{Sequence, nearest_legal};
use crate::model::{Change, Model, Part};
use crate::set;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// Temperatures are shares of the current energy, which spans many orders of magnitude.
const HOTTEST: f64 = 0.1;
const COLDEST: f64 = 0.0002;
const STAGES: usize = 16;
const STEPS_BETWEEN_POLLS: usize = 2048;
/// Two states whose costs differ this evenly, as a share of the energy, have the same future.
const SAME_FUTURE: f64 = 1e-6;

struct Annealer<'a> {
    model: &'a Model,
    order: Vec<usize>,
    position_of: Vec<usize>,
    /// The prefix that ends at each position.
    parts: Vec<Part>,
    objective: f64,
    trial_parts: Vec<Part>,
    members: Vec<u64>,
    steps: usize,
}

/// Anneals for about `steps` priced joins. Never returns worse than `start`.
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
        let temperature = HOTTEST * (COLDEST / HOTTEST).powf(stage as f64 / (STAGES - 1) as f64);
        while annealer.steps < steps * (stage + 1) / STAGES {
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
    let exact = nearest_legal(model, &best.relations, &crate::host::Standalone);
    exact.filter(|found| found.objective < start.objective).unwrap_or_else(|| start.clone())
}

impl<'a> Annealer<'a> {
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
        let Some((objective, shift)) = self.price(start, window, ceiling) else { return };
        for (position, &relation) in (start..).zip(window) {
            self.order[position] = relation;
            self.position_of[relation] = position;
        }
        let (repriced, shifted) = self.parts[start..].split_at_mut(self.trial_parts.len());
        repriced.copy_from_slice(&self.trial_parts);
        shifted.iter_mut().for_each(|part| part.add_cost(shift));
        self.objective = objective;
    }

    /// Fills `trial_parts`. Returns the new objective, and the change in cost of all later parts.
    fn price(&mut self, start: usize, window: &[usize], ceiling: f64) -> Option<(f64, f64)> {
        let (model, size) = (self.model, self.order.len());
        let end = start + window.len();
        if window == &self.order[start..end] && self.objective < f64::INFINITY {
            return None;
        }
        self.trial_parts.clear();
        self.members.fill(0);
        self.order[..start].iter().for_each(|&relation| set::insert(&mut self.members, relation));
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
            if position + 1 >= end {
                let Change { least, most } = part.change_from(&self.parts[position]);
                if self.objective + least > ceiling {
                    return None;
                }
                // After a large fall, the old sums have too few digits left to build on.
                let work = model.without_penalties(self.objective);
                if most - least <= SAME_FUTURE * work && least > -0.5 * work {
                    return Some((self.objective + most, most));
                }
            }
        }
        Some((model.objective(&part), 0.0)).filter(|&(objective, _)| objective <= ceiling)
    }
}
