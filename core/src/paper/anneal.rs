//! Simulated annealing on an explicit polynomial, with moves that suit its constraints.
//!
//! A valid assignment is many bit flips away from the next, behind a wall of penalties. So a move
//! here flips several bits at once and keeps each rank's count right. It may still break any other
//! constraint, and only the polynomial's energy judges it.

use super::hubo::Hubo;
use crate::host::Host;
use crate::polynomial::SortedTerms;
use rand::Rng;
use rand::seq::SliceRandom;
use rustc_hash::FxHashMap;

/// Temperatures are shares of the current energy, which spans many orders of magnitude. A run begins
/// with random joins and has no good start to lose, so it begins hotter than `search::anneal`: a rise
/// by half is accepted about one time in three. It ends cold enough to be a plain descent.
const HOTTEST: f64 = 0.5;
const COLDEST: f64 = 0.0005;

/// How often each kind of move is drawn. The rest move a join to another rank. Switching on a term
/// leads to valid assignments, but without the smaller moves a run would be little more than guessing.
const TERM_PERCENT: u32 = 40;
const SWAP_PERCENT: u32 = 20;

/// A run's length was picked by trial: shorter runs more often end invalid or above the minimum, and
/// longer ones take longer. Every run gets `LEAST_MOVES`. On top of that, a small problem gets enough
/// to meet each plan several times.
const LEAST_MOVES: usize = 100;
const MOVES_PER_PLAN: usize = 10;
/// A large one gets enough to try each pair of ranks several times, and one more move for each plan up
/// to `MOST_PLANS_COUNTED`.
const MOVES_PER_PAIR_OF_RANKS: usize = 12;
const MOST_PLANS_COUNTED: usize = 1000;

/// The memory for energies that are known already, in words, which makes 16 MB.
const MAX_REMEMBERED_WORDS: usize = 1 << 21;
/// Roughly what one of them takes besides its state's edges.
const WORDS_PER_ENTRY: usize = 8;

/// The edge that each rank adds.
type State = Vec<usize>;

pub struct Annealer<'a> {
    hubo: &'a Hubo,
    terms: SortedTerms<'a>,
    /// The states met so far, in all runs. Most are met again, and summing their terms is dear.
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
        let ranks = self.hubo.encoding.ranks();
        let plans = self.hubo.costs.plans.len();
        let if_small = MOVES_PER_PLAN * plans;
        let if_large = MOVES_PER_PAIR_OF_RANKS * ranks * ranks + plans.min(MOST_PLANS_COUNTED);
        LEAST_MOVES + if_small.min(if_large)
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
        let mut best_state = state.clone();
        let mut best_energy = energy;
        for step in 0..moves {
            host.poll();
            let temperature = HOTTEST * (COLDEST / HOTTEST).powf(step as f64 / moves as f64);
            let next = self.neighbour(&state, rng);
            let next_energy = self.energy(&next);
            // The Metropolis rule, as the largest rise that this draw accepts.
            let rise = -temperature * (1.0 - rng.random::<f64>()).ln();
            if next_energy <= energy + energy.abs() * rise {
                state = next;
                energy = next_energy;
                if energy < best_energy {
                    best_state.clone_from(&state);
                    best_energy = energy;
                }
            }
        }
        self.hubo.encoding.assignment(&best_state)
    }

    /// Draws a state that is one move away.
    fn neighbour(&self, state: &State, rng: &mut impl Rng) -> State {
        let rank = rng.random_range(0..state.len());
        let kind = rng.random_range(0..100);
        if kind < TERM_PERCENT {
            return self.with_random_term(state, rng);
        }

        let mut next = state.clone();
        if kind < TERM_PERCENT + SWAP_PERCENT {
            // Select another join at one rank. If some rank has it, the two swap.
            let edge = rng.random_range(0..self.hubo.encoding.edges.len());
            match state.iter().position(|&selected| selected == edge) {
                Some(other_rank) => next.swap(rank, other_rank),
                None => next[rank] = edge,
            }
        } else {
            let edge = next.remove(rank);
            let new_rank = rng.random_range(0..state.len());
            next.insert(new_rank, edge);
        }
        next
    }

    /// Switches on all the variables of one cost term, which half of the time is a complete plan.
    /// The state's other edges follow in their old order.
    fn with_random_term(&self, state: &State, rng: &mut impl Rng) -> State {
        let costs = &self.hubo.costs;
        let wants_plan: bool = rng.random();
        let term = if wants_plan && !costs.plans.is_empty() {
            costs.plans[rng.random_range(0..costs.plans.len())].term
        } else {
            rng.random_range(0..costs.terms.len())
        };

        let mut next = costs.edges(term);
        for edge in state {
            if next.len() < state.len() && !next.contains(edge) {
                next.push(*edge);
            }
        }
        next
    }

    /// The polynomial's value for a state.
    fn energy(&mut self, state: &State) -> f64 {
        if let Some(&known) = self.energies.get(state) {
            return known;
        }
        let mut ones = self.hubo.encoding.ones(state);
        ones.sort_unstable();
        let energy = self.terms.energy(&ones);
        if self.energies.len() * (state.len() + WORDS_PER_ENTRY) < MAX_REMEMBERED_WORDS {
            self.energies.insert(state.clone(), energy);
        }
        energy
    }
}
