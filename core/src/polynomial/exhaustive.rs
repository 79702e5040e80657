//! The exact minimiser, which computes the energy of every assignment.
//!
//! An assignment is a number with one bit for each variable, and its energy is the sum over the terms
//! whose factors are a subset of those bits. The low bits are handled a block at a time.

use super::Polynomial;
use crate::host::Host;

/// That is 33 million assignments, and each further variable doubles the time.
pub const MAX_EXHAUSTIVE_VARIABLES: usize = 25;
/// The assignments of a block differ only in this many variables, so its 64 kB stay in the cache.
const BLOCK_VARIABLES: usize = 13;

/// A term with its factors as bits, split into the variables of a block and the rest.
struct SplitTerm {
    low_factors: usize,
    high_factors: usize,
    coefficient: f64,
}

impl Polynomial {
    /// An assignment of least energy. `None` past `MAX_EXHAUSTIVE_VARIABLES`.
    pub fn minimise(&self, host: &dyn Host) -> Option<Vec<bool>> {
        if self.variables > MAX_EXHAUSTIVE_VARIABLES {
            return None;
        }
        let low_variables = self.variables.min(BLOCK_VARIABLES);
        let high_variables = self.variables - low_variables;
        let terms = self.split_terms(low_variables);

        let mut energies = vec![0.0; 1 << low_variables];
        let mut least_energy = f64::INFINITY;
        let mut best = 0;
        for high_bits in 0..1usize << high_variables {
            host.poll();
            energies.fill(0.0);
            for term in &terms {
                if term.high_factors & !high_bits == 0 {
                    energies[term.low_factors] += term.coefficient;
                }
            }
            sum_over_subsets(&mut energies, low_variables);

            for (low_bits, &energy) in energies.iter().enumerate() {
                if energy < least_energy {
                    least_energy = energy;
                    best = (high_bits << low_variables) | low_bits;
                }
            }
        }
        Some((0..self.variables).map(|variable| (best >> variable) & 1 == 1).collect())
    }

    fn split_terms(&self, low_variables: usize) -> Vec<SplitTerm> {
        let mut terms = Vec::new();
        for (factors, coefficient) in self.terms() {
            let mut bits: usize = 0;
            for factor in factors {
                bits |= 1 << factor;
            }
            let low_factors = bits & ((1 << low_variables) - 1);
            terms.push(SplitTerm { low_factors, high_factors: bits >> low_variables, coefficient });
        }
        terms
    }
}

/// Replaces the value for each set of variables by the sum of the values for all its subsets. It takes
/// one variable at a time, and adds each set without it to the same set with it.
fn sum_over_subsets(values: &mut [f64], variables: usize) {
    for variable in 0..variables {
        let half = 1 << variable;
        for chunk in values.chunks_exact_mut(2 * half) {
            let (without_it, with_it) = chunk.split_at_mut(half);
            for (superset, subset) in with_it.iter_mut().zip(without_it) {
                *superset += *subset;
            }
        }
    }
}
