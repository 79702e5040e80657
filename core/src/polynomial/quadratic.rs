//! HUBO to QUBO. For any values of the original variables, the least energy over the added
//! variables is the original energy.

use super::{Polynomial, Variable, check_size};
use crate::error::Result;
use crate::host::Host;
use crate::options::Reduction;
use rustc_hash::FxHashMap;

impl Polynomial {
    pub fn reduce(self, reduction: Reduction, host: &dyn Host) -> Result<Self> {
        match reduction {
            Reduction::Substitution => self.substitute(host),
            Reduction::MinimumSelection => self.select_minimum(host),
            Reduction::None => Ok(self),
        }
    }

    /// Replaces a term's first two factors by one variable until two are left. Terms with the same
    /// beginning share those variables.
    fn substitute(&self, host: &dyn Host) -> Result<Self> {
        let mut quadratic = Self::new(self.variables);
        let mut known: FxHashMap<[Variable; 2], Variable> = FxHashMap::default();
        // For each new variable: its pair, and the weight of the terms that rely on it.
        let mut products: Vec<([Variable; 2], f64)> = Vec::new();
        for (count, (factors, coefficient)) in self.polled_terms(host).enumerate() {
            check_size((count + 4 * products.len()) as f64, 0.0)?;
            let [first, middle @ .., last] = factors else {
                quadratic.add(factors, coefficient);
                continue;
            };
            let product = middle.iter().fold(*first, |product, &next| {
                let stand_in = *known.entry([product, next]).or_insert_with(|| {
                    products.push(([product, next], 0.0));
                    quadratic.add_variable()
                });
                products[stand_in as usize - self.variables].1 += coefficient.abs();
                stand_in
            });
            quadratic.add(&[*last, product], coefficient);
        }
        for (stand_in, ([x, y], at_stake)) in (self.variables as Variable..).zip(products) {
            host.poll();
            // Rosenberg's penalty: 0 if the stand-in equals xy, else more than cheating can gain.
            let weight = 2.0 * at_stake;
            quadratic.add(&[x, y], weight);
            quadratic.add(&[x, stand_in], -2.0 * weight);
            quadratic.add(&[y, stand_in], -2.0 * weight);
            quadratic.add(&[stand_in], 3.0 * weight);
        }
        Ok(quadratic)
    }

    /// Freedman and Drineas's identity for negative coefficients, and Ishikawa's for positive ones.
    fn select_minimum(&self, host: &dyn Host) -> Result<Self> {
        let size = |(factors, coefficient): (&[Variable], f64)| match factors.len() {
            0..=2 => 1,
            degree if coefficient < 0.0 => degree + 1,
            degree => degree * (degree - 1) / 2 + (degree - 1) / 2 * (degree + 1),
        };
        check_size(self.terms().map(size).sum::<usize>() as f64, 0.0)?;
        let mut quadratic = Self::new(self.variables);
        for (factors, coefficient) in self.terms() {
            host.poll();
            let degree = factors.len();
            if degree <= 2 {
                quadratic.add(factors, coefficient);
            } else if coefficient < 0.0 {
                quadratic.add_selector(factors, coefficient, -coefficient * (degree - 1) as f64);
            } else {
                for (index, &factor) in factors.iter().enumerate() {
                    factors[..index]
                        .iter()
                        .for_each(|&other| quadratic.add(&[other, factor], coefficient));
                }
                for index in 1..=(degree - 1) / 2 {
                    let slope = if 2 * index + 1 == degree { 1.0 } else { 2.0 };
                    let offset = slope * 2.0 * index as f64 - 1.0;
                    quadratic.add_selector(factors, -coefficient * slope, coefficient * offset);
                }
            }
        }
        Ok(quadratic)
    }

    /// Adds `w · (slope · Σ factors + offset)` for a new variable w.
    fn add_selector(&mut self, factors: &[Variable], slope: f64, offset: f64) {
        let selector = self.add_variable();
        factors.iter().for_each(|&factor| self.add(&[factor, selector], slope));
        self.add(&[selector], offset);
    }
}
