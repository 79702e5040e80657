//! The Ising form of a polynomial, whose variables are +1 or −1.

use super::{Polynomial, check_size, poll_now_and_then};
use crate::error::Result;
use crate::host::Host;

impl Polynomial {
    /// The same energies over spins s, with x = (1 − s) / 2. A spin is the eigenvalue of Pauli Z,
    /// so a qubit that is measured as 1 means x = 1.
    pub fn to_spins(&self, host: &dyn Host) -> Result<Self> {
        let terms: f64 = self.terms().map(|(factors, _)| spin_terms(factors.len())).sum();
        check_size(terms, 0.0)?;

        let mut spins = Self::new(self.variables);
        let mut chosen = Vec::new();
        for (factors, coefficient) in self.terms() {
            // Multiplying out gives a term for each subset of the factors, with a minus for each.
            let share = coefficient / (factors.len() as f64).exp2();
            for subset in 0..1usize << factors.len() {
                poll_now_and_then(subset, host);
                chosen.clear();
                for (position, &factor) in factors.iter().enumerate() {
                    if (subset >> position) & 1 == 1 {
                        chosen.push(factor);
                    }
                }
                let is_even = chosen.len() % 2 == 0;
                spins.add(&chosen, if is_even { share } else { -share });
            }
        }
        Ok(spins)
    }
}

/// About how many terms over spins come of one term of this degree. Quadratic terms share their
/// lower-order parts, so only higher ones multiply.
fn spin_terms(degree: usize) -> f64 {
    if degree > 2 { (degree as f64).exp2() } else { 1.0 }
}
