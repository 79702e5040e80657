//! The paper's three models as explicit polynomials: H = H_cost + C · H_val.

mod anneal;
mod cost_terms;
mod decode;
mod encoding;
mod minimise;
mod validity;

pub use decode::Violation;
pub use encoding::{Encoding, Shape};
pub use minimise::anneal;
pub(crate) use minimise::solve;

use crate::error::{Error, Result};
use crate::host::Host;
use crate::model::Model;
use crate::options::Formulation;
use crate::polynomial::{Polynomial, Variable, check_size};
use crate::search;
use cost_terms::{Beam, CostTerms};
use validity::Penalties;

pub struct Hubo {
    pub encoding: Encoding,
    pub polynomial: Polynomial,
    /// The largest cost coefficient before normalisation. Times a valid energy, it gives the cost.
    pub scale: f64,
    /// The penalty weight C.
    pub weight: f64,
    /// The smallest cost coefficient survives the rounding of the penalties that cancel around it.
    pub resolves: bool,
    costs: CostTerms,
    is_heuristic: bool,
}

fn cost_terms(
    model: &Model,
    encoding: &Encoding,
    beam_width: Option<usize>,
    host: &dyn Host,
) -> Result<CostTerms> {
    let greedy =
        beam_width.map(|_| search::greedy(model, host).ok_or(Error::NoLegalOrder)).transpose()?;
    let beam = beam_width
        .zip(greedy.as_ref())
        .map(|(width, greedy)| Beam { width, greedy: &greedy.relations });
    CostTerms::new(model, encoding, beam, host)
}

impl Hubo {
    /// Refuses a polynomial past the size limit before building it. `Auto` means `Precise1`.
    pub fn new(
        model: &Model,
        formulation: Formulation,
        beam_width: usize,
        host: &dyn Host,
    ) -> Result<Self> {
        let encoding = Encoding::new(model, formulation)?;
        let beam_width = (formulation == Formulation::Heuristic).then_some(beam_width);
        let costs = cost_terms(model, &encoding, beam_width, host)?;
        let (terms, factors) = match formulation {
            Formulation::Precise2 => validity::cost_independent_size(&encoding),
            _ => validity::cost_dependent_size(&encoding, costs.plans.len()),
        };
        check_size(terms + costs.terms.len() as f64, factors)?;

        let coefficients = costs.terms.iter().map(|term| term.coefficient);
        let scale = coefficients.clone().reduce(f64::max).filter(|&most| most > 0.0).unwrap_or(1.0);
        let weight = coefficients.clone().map(|value| value / scale).sum::<f64>().max(1.0);
        let smallest = coefficients.filter(|&value| value > 0.0).fold(scale, f64::min) / scale;
        let cancelling =
            weight * (encoding.relations as f64).powi(if encoding.is_cumulative { 3 } else { 1 });

        let product = |term: usize| -> Vec<Variable> {
            let edges = costs.edges(term).into_iter().enumerate();
            edges.map(|(rank, edge)| encoding.variable(edge, rank)).collect()
        };
        let mut polynomial = Polynomial::new(encoding.variables());
        if encoding.ranks() > 0 {
            let mut penalties =
                Penalties { encoding: &encoding, polynomial: &mut polynomial, weight, host };
            if formulation == Formulation::Precise2 {
                penalties.cost_independent();
            } else {
                let plans: Vec<_> = costs.plans.iter().map(|&(term, _)| product(term)).collect();
                penalties.cost_dependent(&plans);
            }
        }
        // Costs go in last, so that each is rounded only once against the penalties.
        for (index, term) in costs.terms.iter().enumerate() {
            host.poll();
            polynomial.add(&product(index), term.coefficient / scale);
        }
        let resolves = smallest > 16.0 * f64::EPSILON * cancelling;
        Ok(Self {
            encoding,
            polynomial,
            scale,
            weight,
            resolves,
            costs,
            is_heuristic: beam_width.is_some(),
        })
    }

    /// The order that an assignment stands for, or the constraint that it breaks.
    pub fn sequence(&self, bits: &[bool]) -> std::result::Result<Vec<usize>, Violation> {
        valid_sequence(&self.encoding, self.is_heuristic.then_some(&self.costs), bits)
    }
}

/// The order in a sample, or the constraint that it breaks. Only the heuristic needs its terms
/// listed for this.
pub fn decode(
    model: &Model,
    sample: &str,
    formulation: Formulation,
    beam_width: usize,
    host: &dyn Host,
) -> Result<std::result::Result<Vec<usize>, Violation>> {
    let encoding = Encoding::new(model, formulation)?;
    let bits = encoding.read_sample(sample)?;
    let beam = (formulation == Formulation::Heuristic)
        .then(|| cost_terms(model, &encoding, Some(beam_width), host));
    Ok(valid_sequence(&encoding, beam.transpose()?.as_ref(), &bits))
}

/// `beam` is the heuristic's terms, whose plans are the only valid ones.
fn valid_sequence(
    encoding: &Encoding,
    beam: Option<&CostTerms>,
    bits: &[bool],
) -> std::result::Result<Vec<usize>, Violation> {
    let plan = encoding.plan(bits)?;
    let sequence = encoding.sequence(&plan)?;
    let offers = |beam: &CostTerms| beam.plans.iter().any(|&(term, _)| beam.edges(term) == plan);
    match plan.is_empty() || beam.is_none_or(offers) {
        true => Ok(sequence),
        false => Err(Violation::OutsideBeam),
    }
}
