//! Puts the cost terms and the validity constraints together into one polynomial.

use super::cost_terms::CostTerms;
use super::decode::{Violation, valid_sequence};
use super::encoding::Encoding;
use super::validity::{self, Penalties};
use crate::error::Result;
use crate::host::Host;
use crate::model::Model;
use crate::options::Formulation;
use crate::polynomial::{Polynomial, Variable, check_size};

/// A cost coefficient must be this many times the rounding error of the penalties around it. Those
/// errors add up over several terms, so a coefficient that only just exceeds one could still be lost.
const ROUNDING_MARGIN: f64 = 16.0;

/// A higher-order unconstrained binary optimisation problem, whose minimum is the best plan.
pub struct Hubo {
    pub encoding: Encoding,
    pub polynomial: Polynomial,
    /// The largest cost coefficient before normalisation. Times a valid energy, it gives the cost.
    pub scale: f64,
    /// The penalty weight C. No valid assignment costs more.
    pub weight: f64,
    /// The smallest cost coefficient survives the rounding of the penalties that cancel around it.
    pub resolves: bool,
    pub(super) costs: CostTerms,
    is_heuristic: bool,
}

impl Hubo {
    /// Builds the polynomial. One past the size limit is refused before it is built. `Auto` means
    /// `Precise1`, and only `Heuristic` reads `beam_width`.
    pub fn new(
        model: &Model,
        formulation: Formulation,
        beam_width: usize,
        host: &dyn Host,
    ) -> Result<Self> {
        let encoding = Encoding::new(model, formulation)?;
        let is_heuristic = formulation == Formulation::Heuristic;
        let costs = if is_heuristic {
            CostTerms::within_beam(model, &encoding, beam_width, host)?
        } else {
            CostTerms::all(model, &encoding, host)?
        };

        let is_cost_independent = formulation == Formulation::Precise2;
        let penalties_size = if is_cost_independent {
            validity::cost_independent_size(&encoding)
        } else {
            validity::cost_dependent_size(&encoding, costs.plans.len())
        };
        check_size(penalties_size.terms + costs.terms.len() as f64, penalties_size.factors)?;

        let largest = costs.coefficients().fold(0.0, f64::max);
        let scale = if largest > 0.0 { largest } else { 1.0 };
        let normalised_sum: f64 = costs.coefficients().map(|coefficient| coefficient / scale).sum();
        let weight = normalised_sum.max(1.0);

        let mut polynomial = Polynomial::new(encoding.variables());
        if encoding.ranks() > 0 {
            let mut penalties =
                Penalties { encoding: &encoding, polynomial: &mut polynomial, weight, host };
            if is_cost_independent {
                penalties.cost_independent();
            } else {
                let plans: Vec<Vec<Variable>> =
                    costs.plans.iter().map(|plan| costs.factors(plan.term, &encoding)).collect();
                penalties.cost_dependent(&plans);
            }
        }
        // Costs go in last, so that each is rounded only once against the penalties.
        for (index, term) in costs.terms.iter().enumerate() {
            host.poll();
            polynomial.add(&costs.factors(index, &encoding), term.coefficient / scale);
        }

        let resolves = survives_rounding(&costs, &encoding, scale, weight);
        Ok(Self { encoding, polynomial, scale, weight, resolves, costs, is_heuristic })
    }

    /// The order that an assignment stands for, or the constraint that it breaks.
    pub fn sequence(&self, bits: &[bool]) -> std::result::Result<Vec<usize>, Violation> {
        let beam = if self.is_heuristic { Some(&self.costs) } else { None };
        valid_sequence(&self.encoding, beam, bits)
    }
}

/// Whether the smallest cost coefficient still counts in a sum with the penalties. Those cancel on a
/// valid assignment, but their rounding errors do not.
fn survives_rounding(costs: &CostTerms, encoding: &Encoding, scale: f64, weight: f64) -> bool {
    let positive = costs.coefficients().filter(|&coefficient| coefficient > 0.0);
    let smallest = positive.fold(scale, f64::min) / scale;

    // Each rank has a penalty on its count of joins. Where joins accumulate, that count is squared.
    let power = if encoding.is_cumulative { 3 } else { 1 };
    let cancelling = weight * (encoding.relations as f64).powi(power);
    smallest > ROUNDING_MARGIN * f64::EPSILON * cancelling
}
