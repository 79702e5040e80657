//! Simulated annealing on an explicit polynomial, with moves that suit its constraints.
//!
//! A valid assignment is many bit flips away from the next, behind a wall of penalties. So a move
//! here flips several bits at once and keeps each rank's count right. It may still break any other
//! constraint, and only the polynomial's energy judges it.

use super::Hubo;
use crate::host::Host;
use crate::polynomial::{SortedTerms, Variable};
use rand::Rng;
use rand::seq::SliceRandom;
use rustc_hash::FxHashMap;

/// Temperatures are shares of the current energy, which spans many orders of magnitude.
const HOTTEST: f64 = 0.5;
const COLDEST: f64 = 0.0005;
/// How often each kind of move is drawn. The rest move a join to another rank.
const TERM_PERCENT: u32 = 40;
const SWAP_PERCENT: u32 = 20;
/// Bounds the memory for energies that are known already.
const MAX_REMEMBERED_RANKS: usize = 1 << 21;

/// The edge that each rank adds.
type State = Vec<usize>;

pub struct Annealer<'a> {
    hubo: &'a Hubo,
    terms: SortedTerms<'a>,
    energies: FxHashMap<State, f64>,
}

impl<'a> Annealer<'a> {
    pub fn new(hubo: &'a Hubo, host: &dyn Host) -> Self {
        Self {
            hubo,
            terms: SortedTerms::new(&hubo.polynomial, host),
            energies: FxHashMap::default(),
        }
    }

    /// The moves for one run at the default effort.
    pub fn usual_moves(&self) -> usize {
        let (ranks, plans) = (self.hubo.encoding.ranks(), self.hubo.costs.plans.len());
        100 + (10 * plans).min(12 * ranks * ranks + plans.min(1000))
    }

    /// Cools from random joins, and returns the assignment of least energy that it has met.
    pub fn run(&mut self, moves: usize, rng: &mut impl Rng, host: &dyn Host) -> Vec<bool> {
        let encoding = &self.hubo.encoding;
        let mut state: State = (0..encoding.edges.len()).collect();
        state.shuffle(rng);
        state.truncate(encoding.ranks());
        if state.is_empty() {
            return Vec::new();
        }

        let mut energy = self.energy(&state);
        let mut best = (energy, state.clone());
        for step in 0..moves {
            host.poll();
            let temperature = HOTTEST * (COLDEST / HOTTEST).powf(step as f64 / moves as f64);
            let next = self.neighbour(&state, rng);
            let next_energy = self.energy(&next);
            let rise = -temperature * (1.0 - rng.random::<f64>()).ln();
            if next_energy <= energy + energy.abs() * rise {
                (state, energy) = (next, next_energy);
                if energy < best.0 {
                    best = (energy, state.clone());
                }
            }
        }
        self.hubo.encoding.assignment(&best.1)
    }

    fn neighbour(&self, state: &State, rng: &mut impl Rng) -> State {
        let costs = &self.hubo.costs;
        let mut next = state.clone();
        let rank = rng.random_range(0..state.len());
        let kind = rng.random_range(0..100);
        if kind < TERM_PERCENT {
            // Switch on all the variables of one cost term. The later ranks keep their order.
            let term = match rng.random() && !costs.plans.is_empty() {
                true => costs.plans[rng.random_range(0..costs.plans.len())].0,
                false => rng.random_range(0..costs.terms.len()),
            };
            next = costs.edges(term);
            let kept: Vec<_> = state.iter().filter(|edge| !next.contains(edge)).collect();
            next.extend(kept);
            next.truncate(state.len());
        } else if kind < TERM_PERCENT + SWAP_PERCENT {
            // Select another join at one rank. If some rank has it, the two swap.
            let edge = rng.random_range(0..self.hubo.encoding.edges.len());
            match state.iter().position(|&selected| selected == edge) {
                Some(other) => next.swap(rank, other),
                None => next[rank] = edge,
            }
        } else {
            let edge = next.remove(rank);
            next.insert(rng.random_range(0..state.len()), edge);
        }
        next
    }

    fn energy(&mut self, state: &State) -> f64 {
        if let Some(&known) = self.energies.get(state) {
            return known;
        }
        let mut ones: Vec<Variable> = self.hubo.encoding.ones(state).collect();
        ones.sort_unstable();
        let energy = self.terms.energy(&ones);
        if self.energies.len() * (state.len() + 8) < MAX_REMEMBERED_RANKS {
            self.energies.insert(state.clone(), energy);
        }
        energy
    }
}
