//! Simulated annealing by single bit flips, on a polynomial of any degree. It is the
//! baseline that `make bench-paper` compares with.

use super::{Polynomial, poll_now_and_then};
use crate::host::Host;
use rand::Rng;

/// A run ends with sweeps that accept no rise, until one flips nothing. This only bounds their number.
const FINAL_SWEEPS: usize = 8;

pub struct BitFlipAnnealer<'a> {
    polynomial: &'a Polynomial,
    /// For each variable, the terms that it is a factor of.
    occurrences: Vec<Vec<u32>>,
}

impl<'a> BitFlipAnnealer<'a> {
    pub fn new(polynomial: &'a Polynomial, host: &dyn Host) -> Self {
        let mut occurrences = vec![Vec::new(); polynomial.variables];
        for term in 0..polynomial.stored_terms() {
            poll_now_and_then(term, host);
            for &variable in polynomial.factors_of(term) {
                occurrences[variable as usize].push(term as u32);
            }
        }
        Self { polynomial, occurrences }
    }

    /// Cools from all zeros at `hottest` to `coldest`, and returns the assignment that it ends in. A
    /// sweep offers each variable one flip.
    pub fn run(
        &self,
        sweeps: usize,
        (hottest, coldest): (f64, f64),
        rng: &mut impl Rng,
        host: &dyn Host,
    ) -> Vec<bool> {
        let mut state = State::all_zeros(self.polynomial);
        for sweep in 0..sweeps {
            let progress = sweep as f64 / sweeps as f64;
            let temperature = hottest * (coldest / hottest).powf(progress);
            self.sweep(&mut state, temperature, rng, host);
        }
        for _ in 0..FINAL_SWEEPS {
            let has_flipped = self.sweep(&mut state, 0.0, rng, host);
            if !has_flipped {
                break;
            }
        }
        state.bits
    }

    /// Flips each variable in turn if the Metropolis rule accepts that. Says whether it flipped any.
    fn sweep(
        &self,
        state: &mut State,
        temperature: f64,
        rng: &mut impl Rng,
        host: &dyn Host,
    ) -> bool {
        let mut has_flipped = false;
        for (variable, terms) in self.occurrences.iter().enumerate() {
            host.poll();
            let is_set = state.bits[variable];

            // The flip switches the terms whose other factors are all 1.
            let own_zeros = if is_set { 0 } else { 1 };
            let mut switched = 0.0;
            for &term in terms {
                if state.zero_factors[term as usize] == own_zeros {
                    switched += self.polynomial.coefficients[term as usize];
                }
            }

            let rise = if is_set { -switched } else { switched };
            let accepted_rise = -temperature * (1.0 - rng.random::<f64>()).ln();
            if rise < accepted_rise {
                state.flip(variable, terms);
                has_flipped = true;
            }
        }
        has_flipped
    }
}

/// An assignment, with what is needed to price a flip quickly.
struct State {
    bits: Vec<bool>,
    /// For each term, how many of its factors are 0.
    zero_factors: Vec<u32>,
}

impl State {
    fn all_zeros(polynomial: &Polynomial) -> Self {
        let degree = |term: usize| polynomial.factors_of(term).len() as u32;
        Self {
            bits: vec![false; polynomial.variables],
            zero_factors: (0..polynomial.stored_terms()).map(degree).collect(),
        }
    }

    /// `terms` are those that the variable is a factor of.
    fn flip(&mut self, variable: usize, terms: &[u32]) {
        let was_set = self.bits[variable];
        self.bits[variable] = !was_set;
        for &term in terms {
            if was_set {
                self.zero_factors[term as usize] += 1;
            } else {
                self.zero_factors[term as usize] -= 1;
            }
        }
    }
}
