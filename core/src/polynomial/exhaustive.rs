//! The exact minimiser: every assignment's energy, by subset sums.

use super::Polynomial;
use crate::host::Host;

pub const MAX_EXHAUSTIVE_VARIABLES: usize = 25;
/// Assignments that differ only in this many variables are summed together, within the cache.
const BLOCK_VARIABLES: usize = 13;

impl Polynomial {
    /// An assignment of least energy. `None` past `MAX_EXHAUSTIVE_VARIABLES`.
    pub fn minimise(&self, host: &dyn Host) -> Option<Vec<bool>> {
        if self.variables > MAX_EXHAUSTIVE_VARIABLES {
            return None;
        }
        let low = self.variables.min(BLOCK_VARIABLES);
        let mask = |factors: &[u32]| factors.iter().fold(0, |mask: usize, v| mask | 1 << v);
        let terms: Vec<_> = self.terms().map(|(factors, value)| (mask(factors), value)).collect();
        let mut energies = vec![0.0; 1 << low];
        let mut best = (f64::INFINITY, 0);
        for high in 0..1usize << (self.variables - low) {
            host.poll();
            energies.fill(0.0);
            for (mask, coefficient) in terms.iter().filter(|(mask, _)| mask >> low & !high == 0) {
                energies[mask & ((1 << low) - 1)] += coefficient;
            }
            for variable in 0..low {
                for pair in energies.chunks_exact_mut(2 << variable) {
                    let (without, with) = pair.split_at_mut(1 << variable);
                    with.iter_mut().zip(without).for_each(|(with, without)| *with += *without);
                }
            }
            for (index, &energy) in energies.iter().enumerate() {
                if energy < best.0 {
                    best = (energy, high << low | index);
                }
            }
        }
        Some((0..self.variables).map(|variable| best.1 >> variable & 1 == 1).collect())
    }
}
