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

/// The most terms in a polynomial, counted before like terms merge. A polynomial grows exponentially
/// with its relations, so this and `MAX_FACTORS` keep one call from using up a backend's memory.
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

/// Variables are numbered from 0.
pub type Variable = u32;

/// An entry of the table that finds a term by its factors. It keeps the hash value, so that growing
/// the table need not read the factors again.
#[derive(Clone, Copy, Debug)]
struct Slot {
    hash: u32,
    term: u32,
}

/// The table takes some bits from each end of a 64-bit hash value, so the half that is kept goes in
/// both.
fn widen(hash: u32) -> u64 {
    (u64::from(hash) << 32) | u64::from(hash)
}

/// A sum of terms, each a coefficient times a product of variables, called its factors.
///
/// Terms are stored flat, so that even the largest polynomial is freed at once on a cancel.
#[derive(Clone, Debug, Default)]
pub struct Polynomial {
    variables: usize,
    /// The factors of all terms, back to back. Each term's are in ascending order.
    factors: Vec<Variable>,
    /// Where each term's factors end.
    ends: Vec<u32>,
    coefficients: Vec<f64>,
    table: HashTable<Slot>,
}

impl Polynomial {
    /// The polynomial 0, over this many variables.
    pub fn new(variables: usize) -> Self {
        Self { variables, ..Self::default() }
    }

    pub fn variables(&self) -> usize {
        self.variables
    }

    fn add_variable(&mut self) -> Variable {
        let added = self.variables as Variable;
        self.variables += 1;
        added
    }

    /// The number of terms, with those that have cancelled out.
    fn stored_terms(&self) -> usize {
        self.ends.len()
    }

    fn factors_of(&self, term: usize) -> &[Variable] {
        let start = if term == 0 { 0 } else { self.ends[term - 1] };
        let end = self.ends[term];
        &self.factors[start as usize..end as usize]
    }

    /// The factors and the coefficient of each term that has not cancelled out, in the order in which
    /// they were first added.
    pub fn terms(&self) -> impl Iterator<Item = (&[Variable], f64)> {
        let all =
            (0..self.stored_terms()).map(|term| (self.factors_of(term), self.coefficients[term]));
        all.filter(|&(_, coefficient)| coefficient != 0.0)
    }

    /// Adds to the coefficient of a product. Factors may repeat, since x·x = x.
    pub fn add(&mut self, factors: &[Variable], coefficient: f64) {
        if factors.is_sorted_by(|a, b| a < b) {
            self.add_sorted(factors, coefficient);
            return;
        }
        let mut sorted = factors.to_vec();
        sorted.sort_unstable();
        sorted.dedup();
        self.add_sorted(&sorted, coefficient);
    }

    /// The same for factors in strictly ascending order.
    fn add_sorted(&mut self, factors: &[Variable], coefficient: f64) {
        let hash = FxBuildHasher.hash_one(factors) as u32;
        let is_same =
            |slot: &Slot| slot.hash == hash && self.factors_of(slot.term as usize) == factors;
        if let Some(slot) = self.table.find(widen(hash), is_same) {
            self.coefficients[slot.term as usize] += coefficient;
            return;
        }

        let added = Slot { hash, term: self.stored_terms() as u32 };
        self.table.insert_unique(widen(hash), added, |slot| widen(slot.hash));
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
        // The square is multiplied out. A product of binary variables is its own square.
        self.add(&[], weight * target * target);
        for (index, product) in products.iter().enumerate() {
            host.poll();
            self.add(product, weight * (1.0 - 2.0 * target));
            for other in &products[..index] {
                self.add(&[&other[..], product].concat(), 2.0 * weight);
            }
        }
    }

    /// The polynomial's value, given a value for every variable.
    pub fn energy(&self, bits: &[bool]) -> f64 {
        let is_one = |factors: &[Variable]| factors.iter().all(|&factor| bits[factor as usize]);
        let active = self.terms().filter(|(factors, _)| is_one(factors));
        active.map(|(_, coefficient)| coefficient).sum()
    }
}

/// Polls the host now and then, in a loop that has done `count` small things so far.
fn poll_now_and_then(count: usize, host: &dyn Host) {
    if count.is_multiple_of(TERMS_BETWEEN_POLLS) {
        host.poll();
    }
}
