//! Polynomials over binary variables, with their reductions and solvers. Nothing here knows joins.

mod bit_flip;
mod exhaustive;
mod qaoa;
mod quadratic;
mod sparse;
mod spins;

pub use bit_flip::BitFlipAnnealer;
pub use exhaustive::MAX_EXHAUSTIVE_VARIABLES;
pub use qaoa::{MAX_LAYERS, qaoa_circuit};
pub use sparse::SortedTerms;

use crate::error::{Error, Result};
use crate::host::Host;
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

/// The most terms in a polynomial, counted before like terms merge.
pub const MAX_TERMS: usize = 500_000;
/// The most factors in all its terms together.
pub const MAX_FACTORS: usize = 8_000_000;
const TERMS_BETWEEN_POLLS: usize = 1024;

/// Refuses a polynomial of this size. Counts are floats so that no estimate overflows.
pub fn check_size(terms: f64, factors: f64) -> Result<()> {
    let problem = if terms > MAX_TERMS as f64 {
        format!("the polynomial would have more than {MAX_TERMS} terms")
    } else if factors > MAX_FACTORS as f64 {
        format!("the polynomial's terms would have more than {MAX_FACTORS} factors")
    } else {
        return Ok(());
    };
    let hint = "Use fewer relations, the heuristic formulation with a small beam_width, or \
                qjoin.solve with formulation 'auto'.";
    Err(Error::TooLarge { problem, hint })
}

pub type Variable = u32;

/// Terms are stored flat, so that even the largest polynomial is freed at once on a cancel.
#[derive(Clone, Debug, Default)]
pub struct Polynomial {
    variables: usize,
    factors: Vec<Variable>,
    /// Where each term's factors end.
    ends: Vec<u32>,
    coefficients: Vec<f64>,
    /// Each term's hash and position.
    table: HashTable<(u32, u32)>,
}

impl Polynomial {
    pub fn new(variables: usize) -> Self {
        Self { variables, ..Self::default() }
    }

    pub fn variables(&self) -> usize {
        self.variables
    }

    fn add_variable(&mut self) -> Variable {
        self.variables += 1;
        self.variables as Variable - 1
    }

    fn term(&self, index: usize) -> (&[Variable], f64) {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        (&self.factors[start as usize..self.ends[index] as usize], self.coefficients[index])
    }

    /// The terms that have not cancelled out, in the order they were first added.
    pub fn terms(&self) -> impl Iterator<Item = (&[Variable], f64)> {
        (0..self.ends.len()).map(|index| self.term(index)).filter(|term| term.1 != 0.0)
    }

    fn polled_terms<'a>(
        &'a self,
        host: &'a dyn Host,
    ) -> impl Iterator<Item = (&'a [Variable], f64)> {
        self.terms().enumerate().map(|(index, term)| {
            if index % TERMS_BETWEEN_POLLS == 0 {
                host.poll();
            }
            term
        })
    }

    /// Adds to the coefficient of a product. Factors may repeat, since x·x = x.
    pub fn add(&mut self, factors: &[Variable], coefficient: f64) {
        if !factors.is_sorted_by(|a, b| a < b) {
            let mut sorted = factors.to_vec();
            sorted.sort_unstable();
            sorted.dedup();
            return self.add(&sorted, coefficient);
        }
        let spread = |hash: u32| u64::from(hash) << 32 | u64::from(hash);
        let hash = FxBuildHasher.hash_one(factors) as u32;
        let same =
            |&(other, index): &(u32, u32)| other == hash && self.term(index as usize).0 == factors;
        if let Some(&(_, index)) = self.table.find(spread(hash), same) {
            self.coefficients[index as usize] += coefficient;
            return;
        }
        self.table
            .insert_unique(spread(hash), (hash, self.ends.len() as u32), |entry| spread(entry.0));
        self.factors.extend_from_slice(factors);
        self.ends.push(self.factors.len() as u32);
        self.coefficients.push(coefficient);
    }

    /// Adds `weight · (target − Σ products)²`, which is 0 when exactly `target` products are 1.
    pub fn add_count_penalty(
        &mut self,
        products: &[Vec<Variable>],
        target: f64,
        weight: f64,
        host: &dyn Host,
    ) {
        self.add(&[], weight * target * target);
        for (index, product) in products.iter().enumerate() {
            host.poll();
            self.add(product, weight * (1.0 - 2.0 * target));
            for other in &products[..index] {
                self.add(&[&other[..], product].concat(), 2.0 * weight);
            }
        }
    }

    pub fn energy(&self, bits: &[bool]) -> f64 {
        let active = self.terms().filter(|(factors, _)| factors.iter().all(|&v| bits[v as usize]));
        active.map(|(_, coefficient)| coefficient).sum()
    }
}
