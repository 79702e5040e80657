//! The Ising form.

use super::{Polynomial, TERMS_BETWEEN_POLLS, check_size};
use crate::error::Result;
use crate::host::Host;

impl Polynomial {
    /// The same energies over spins s, with x = (1 − s) / 2. A spin is the eigenvalue of Pauli Z,
    /// so a qubit that is measured as 1 means x = 1.
    pub fn to_spins(&self, host: &dyn Host) -> Result<Self> {
        // Quadratic terms share their lower-order parts, so only higher ones multiply.
        let products = |degree: usize| if degree > 2 { (degree as f64).exp2() } else { 1.0 };
        check_size(self.terms().map(|(factors, _)| products(factors.len())).sum(), 0.0)?;
        let mut spins = Self::new(self.variables);
        let mut chosen = Vec::new();
        for (factors, coefficient) in self.terms() {
            let share = coefficient / (factors.len() as f64).exp2();
            for subset in 0..1usize << factors.len() {
                if subset % TERMS_BETWEEN_POLLS == 0 {
                    host.poll();
                }
                chosen.clear();
                chosen.extend(
                    (0..factors.len()).filter(|at| subset >> at & 1 == 1).map(|at| factors[at]),
                );
                spins.add(&chosen, if chosen.len() % 2 == 0 { share } else { -share });
            }
        }
        Ok(spins)
    }
}
