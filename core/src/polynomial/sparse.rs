//! The energy of an assignment with few ones, without a look at the terms that it leaves at zero.

use super::{Polynomial, Variable, poll_now_and_then};
use crate::host::Host;

struct Term<'a> {
    factors: &'a [Variable],
    coefficient: f64,
}

/// The terms in dictionary order, so that those with one beginning stand together, as in a trie.
pub struct SortedTerms<'a> {
    terms: Vec<Term<'a>>,
}

/// Some terms that begin with the same `depth` factors, all of which are ones.
struct Branch<'a> {
    terms: &'a [Term<'a>],
    depth: usize,
    /// The ones that come after those factors.
    ones: &'a [Variable],
}

impl<'a> SortedTerms<'a> {
    pub fn new(polynomial: &'a Polynomial, host: &dyn Host) -> Self {
        let mut terms: Vec<Term> = polynomial
            .terms()
            .map(|(factors, coefficient)| Term { factors, coefficient })
            .collect();
        let mut comparisons = 0;
        terms.sort_unstable_by(|a, b| {
            comparisons += 1;
            poll_now_and_then(comparisons, host);
            a.factors.cmp(b.factors)
        });
        Self { terms }
    }

    /// The same as `Polynomial::energy`. `ones` lists the variables that are 1, in ascending order.
    pub fn energy(&self, ones: &[Variable]) -> f64 {
        let mut sum = Sum::default();
        let mut unread = vec![Branch { terms: &self.terms, depth: 0, ones }];
        while let Some(Branch { mut terms, depth, mut ones }) = unread.pop() {
            // A term that has no further factor is active. It sorts first.
            if let [shortest, longer @ ..] = terms
                && shortest.factors.len() == depth
            {
                sum.add(shortest.coefficient);
                terms = longer;
            }

            // Merge the terms' next factors with the ones. Each match is a branch to read later.
            while let (Some(first), Some(&one)) = (terms.first(), ones.first()) {
                let factor = first.factors[depth];
                if factor > one {
                    let skipped = ones.partition_point(|&variable| variable < factor);
                    ones = &ones[skipped..];
                } else if factor < one {
                    let skipped = terms.partition_point(|term| term.factors[depth] < one);
                    terms = &terms[skipped..];
                } else {
                    let matching = terms.partition_point(|term| term.factors[depth] == one);
                    ones = &ones[1..];
                    unread.push(Branch { terms: &terms[..matching], depth: depth + 1, ones });
                    terms = &terms[matching..];
                }
            }
        }
        sum.total + sum.lost
    }
}

/// Neumaier's summation. Large penalties cancel, and would take the small costs' digits with them.
#[derive(Default)]
struct Sum {
    total: f64,
    /// What rounding has dropped from `total`.
    lost: f64,
}

impl Sum {
    fn add(&mut self, value: f64) {
        let total = self.total + value;
        if self.total.abs() >= value.abs() {
            self.lost += (self.total - total) + value;
        } else {
            self.lost += (value - total) + self.total;
        }
        self.total = total;
    }
}
