//! Makes a polynomial quadratic (a QUBO), by adding variables. For any values of the original
//! variables, the least energy over the added ones is the original energy.

use super::{Polynomial, Variable, check_size, poll_now_and_then};
use crate::error::Result;
use crate::host::Host;
use crate::options::Reduction;
use rustc_hash::FxHashMap;

/// The terms that `add_product_penalty` adds.
const TERMS_PER_PENALTY: usize = 4;

/// An added variable that stands for the product of two others.
struct StandIn {
    variable: Variable,
    pair: [Variable; 2],
    /// The most that a wrong value could gain: the sizes of the coefficients that rely on it.
    at_stake: f64,
}

impl Polynomial {
    /// Fails if the result would pass the size limit.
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
        let mut stand_ins: Vec<StandIn> = Vec::new();
        let mut place_of_pair: FxHashMap<[Variable; 2], usize> = FxHashMap::default();

        for (count, (factors, coefficient)) in self.terms().enumerate() {
            poll_now_and_then(count, host);
            check_size((count + TERMS_PER_PENALTY * stand_ins.len()) as f64, 0.0)?;
            let [first, middle @ .., last] = factors else {
                quadratic.add(factors, coefficient);
                continue;
            };

            let mut product = *first;
            for &factor in middle {
                let pair = [product, factor];
                let place = *place_of_pair.entry(pair).or_insert(stand_ins.len());
                if place == stand_ins.len() {
                    let variable = quadratic.add_variable();
                    stand_ins.push(StandIn { variable, pair, at_stake: 0.0 });
                }
                stand_ins[place].at_stake += coefficient.abs();
                product = stand_ins[place].variable;
            }
            quadratic.add(&[*last, product], coefficient);
        }

        for stand_in in &stand_ins {
            host.poll();
            quadratic.add_product_penalty(stand_in);
        }
        Ok(quadratic)
    }

    /// Adds Rosenberg's penalty. It is 0 if the stand-in equals its product, and otherwise at least
    /// twice what a wrong value could gain.
    fn add_product_penalty(&mut self, stand_in: &StandIn) {
        let [x, y] = stand_in.pair;
        let weight = 2.0 * stand_in.at_stake;
        self.add(&[x, y], weight);
        self.add(&[x, stand_in.variable], -2.0 * weight);
        self.add(&[y, stand_in.variable], -2.0 * weight);
        self.add(&[stand_in.variable], 3.0 * weight);
    }

    /// Replaces each higher-order term by quadratic ones whose minimum over new variables equals it.
    fn select_minimum(&self, host: &dyn Host) -> Result<Self> {
        let mut terms = 0;
        for (factors, coefficient) in self.terms() {
            terms += terms_after_selection(factors.len(), coefficient);
        }
        check_size(terms as f64, 0.0)?;

        let mut quadratic = Self::new(self.variables);
        for (factors, coefficient) in self.terms() {
            host.poll();
            if factors.len() <= 2 {
                quadratic.add(factors, coefficient);
            } else if coefficient < 0.0 {
                quadratic.add_negative_product(factors, coefficient);
            } else {
                quadratic.add_positive_product(factors, coefficient);
            }
        }
        Ok(quadratic)
    }

    /// Freedman and Drineas's identity: one selector, which pays off only if every factor is 1.
    fn add_negative_product(&mut self, factors: &[Variable], coefficient: f64) {
        let all_but_one = (factors.len() - 1) as f64;
        self.add_selector(factors, coefficient, -coefficient * all_but_one);
    }

    /// Ishikawa's identity: every pair of factors, and selectors that take the excess away again.
    fn add_positive_product(&mut self, factors: &[Variable], coefficient: f64) {
        for (index, &factor) in factors.iter().enumerate() {
            for &earlier in &factors[..index] {
                self.add(&[earlier, factor], coefficient);
            }
        }
        let degree = factors.len();
        for selector in 1..=(degree - 1) / 2 {
            let is_last_of_odd_degree = 2 * selector + 1 == degree;
            let slope = if is_last_of_odd_degree { 1.0 } else { 2.0 };
            let offset = slope * 2.0 * selector as f64 - 1.0;
            self.add_selector(factors, -coefficient * slope, coefficient * offset);
        }
    }

    /// Adds `w · (slope · Σ factors + offset)` for a new variable w, the selector.
    fn add_selector(&mut self, factors: &[Variable], slope: f64, offset: f64) {
        let selector = self.add_variable();
        for &factor in factors {
            self.add(&[factor, selector], slope);
        }
        self.add(&[selector], offset);
    }
}

/// How many terms `select_minimum` makes of one.
fn terms_after_selection(degree: usize, coefficient: f64) -> usize {
    if degree <= 2 {
        return 1;
    }
    let terms_per_selector = degree + 1;
    if coefficient < 0.0 {
        return terms_per_selector;
    }
    let pairs = degree * (degree - 1) / 2;
    let selectors = (degree - 1) / 2;
    pairs + selectors * terms_per_selector
}
