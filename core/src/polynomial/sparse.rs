//! The energy of an assignment with few ones, without a look at the terms that it leaves at zero.

use super::{Polynomial, TERMS_BETWEEN_POLLS, Variable};
use crate::host::Host;

/// The terms in dictionary order, so that those with one beginning stand together.
pub struct SortedTerms<'a> {
    terms: Vec<(&'a [Variable], f64)>,
}

impl<'a> SortedTerms<'a> {
    pub fn new(polynomial: &'a Polynomial, host: &dyn Host) -> Self {
        let mut terms: Vec<_> = polynomial.terms().collect();
        let mut comparisons = 0;
        terms.sort_unstable_by(|a, b| {
            comparisons += 1;
            if comparisons % TERMS_BETWEEN_POLLS == 0 {
                host.poll();
            }
            a.0.cmp(b.0)
        });
        Self { terms }
    }

    /// The same as `Polynomial::energy`. `ones` is in ascending order.
    pub fn energy(&self, ones: &[Variable]) -> f64 {
        let mut sum = Sum::default();
        // Each entry is some terms whose first `depth` factors are ones, and the ones after those.
        let mut unread = vec![(&self.terms[..], 0, ones)];
        while let Some((mut terms, depth, mut ones)) = unread.pop() {
            if let [(factors, coefficient), longer @ ..] = terms
                && factors.len() == depth
            {
                sum.add(*coefficient);
                terms = longer;
            }
            while let (Some((factors, _)), Some(&one)) = (terms.first(), ones.first()) {
                if factors[depth] > one {
                    ones = &ones[ones.partition_point(|&each| each < factors[depth])..];
                } else if factors[depth] < one {
                    terms = &terms[terms.partition_point(|(each, _)| each[depth] < one)..];
                } else {
                    let (with_it, rest) =
                        terms.split_at(terms.partition_point(|(each, _)| each[depth] == one));
                    unread.push((with_it, depth + 1, &ones[1..]));
                    (terms, ones) = (rest, &ones[1..]);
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
    lost: f64,
}

impl Sum {
    fn add(&mut self, value: f64) {
        let (large, small) =
            if self.total.abs() >= value.abs() { (self.total, value) } else { (value, self.total) };
        self.total = large + small;
        self.lost += (large - self.total) + small;
    }
}
