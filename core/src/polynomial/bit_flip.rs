//! Simulated annealing by single bit flips, on a polynomial of any degree. It is the
//! baseline that `make bench-paper` compares with.

use super::Polynomial;
use crate::host::Host;
use rand::Rng;

/// A run ends with descents that accept no rise, at most this many.
const FINAL_SWEEPS: usize = 8;

pub struct BitFlipAnnealer<'a> {
    polynomial: &'a Polynomial,
    /// For each variable, the terms that it is a factor of.
    occurrences: Vec<Vec<u32>>,
}

impl<'a> BitFlipAnnealer<'a> {
    pub fn new(polynomial: &'a Polynomial, host: &dyn Host) -> Self {
        let mut occurrences = vec![Vec::new(); polynomial.variables];
        for index in 0..polynomial.ends.len() {
            if index % super::TERMS_BETWEEN_POLLS == 0 {
                host.poll();
            }
            for &variable in polynomial.term(index).0 {
                occurrences[variable as usize].push(index as u32);
            }
        }
        Self { polynomial, occurrences }
    }

    /// Cools from all zeros at `hottest` to `coldest`, and returns the assignment it ends in.
    pub fn run(
        &self,
        sweeps: usize,
        (hottest, coldest): (f64, f64),
        rng: &mut impl Rng,
        host: &dyn Host,
    ) -> Vec<bool> {
        let Polynomial { coefficients, ends, .. } = self.polynomial;
        let mut bits = vec![false; self.polynomial.variables];
        let mut zero_factors: Vec<u32> =
            (0..ends.len()).map(|at| self.polynomial.term(at).0.len() as u32).collect();
        for sweep in 0..sweeps + FINAL_SWEEPS {
            let cooled = sweep as f64 / sweeps as f64;
            let temperature =
                if sweep < sweeps { hottest * (coldest / hottest).powf(cooled) } else { 0.0 };
            let mut flipped = false;
            for (bit, terms) in bits.iter_mut().zip(&self.occurrences) {
                host.poll();
                let others_set = |&&term: &&u32| zero_factors[term as usize] == u32::from(!*bit);
                let field: f64 =
                    terms.iter().filter(others_set).map(|&term| coefficients[term as usize]).sum();
                let rise = if *bit { -field } else { field };
                if rise < -temperature * (1.0 - rng.random::<f64>()).ln() {
                    let change = if *bit { 1 } else { -1 };
                    for &term in terms {
                        zero_factors[term as usize] =
                            zero_factors[term as usize].wrapping_add_signed(change);
                    }
                    *bit = !*bit;
                    flipped = true;
                }
            }
            if sweep >= sweeps && !flipped {
                break;
            }
        }
        bits
    }
}
