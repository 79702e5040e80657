//! `qjoin.hubo`, `qubo`, `ising` and `qaoa`: the functions that export a model.

use super::arguments::{self, choice, within};
use crate::pg::{Backend, Json, Returned, Value};
use qjoin_core::options::{Formulation, Reduction};
use qjoin_core::paper::{Encoding, Hubo};
use qjoin_core::polynomial::{MAX_LAYERS, Polynomial, qaoa_circuit};
use qjoin_core::{Error, PRECISION_NOTE, Result};

struct Expanded {
    polynomial: Polynomial,
    encoding: Encoding,
}

impl Expanded {
    /// `None` for a NULL graph.
    fn new(
        graph: Option<Json>,
        formulation: Option<String>,
        reduction: Reduction,
        beam_width: Option<i32>,
        cost_model: Option<String>,
    ) -> Result<Option<Self>> {
        let Some(Json(graph)) = graph else { return Ok(None) };
        let model = arguments::model(&graph, cost_model)?;
        let formulation = choice(formulation, Formulation::Precise1)?;
        let hubo = Hubo::new(&model, formulation, arguments::beam_width(beam_width)?, &Backend)?;
        let polynomial = hubo.polynomial.reduce(reduction, &Backend)?;
        if !hubo.resolves {
            pgrx::warning!("{PRECISION_NOTE}");
        }
        Ok(Some(Self { polynomial, encoding: hubo.encoding }))
    }

    fn over_spins(self) -> Result<Self> {
        Ok(Self { polynomial: self.polynomial.to_spins(&Backend)?, ..self })
    }
}

fn terms(expanded: Option<Expanded>) -> Returned {
    Returned::Table(Box::new(|emit| {
        let Some(Expanded { polynomial, encoding }) = expanded else { return };
        for (factors, coefficient) in polynomial.terms() {
            let names = factors.iter().map(|&factor| encoding.name(factor)).collect();
            emit(&[Value::Texts(names), Value::Float(coefficient)]);
        }
    }))
}

pub fn hubo(
    graph: Option<Json>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    Expanded::new(graph, formulation, Reduction::None, beam_width, cost_model).map(terms)
}

pub fn qubo(
    graph: Option<Json>,
    formulation: Option<String>,
    reduction: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let reduction = choice(reduction, Reduction::Substitution)?;
    if reduction == Reduction::None {
        return Err(Error::invalid("reduction", "a QUBO needs substitution or minimum_selection"));
    }
    Expanded::new(graph, formulation, reduction, beam_width, cost_model).map(terms)
}

pub fn ising(
    graph: Option<Json>,
    formulation: Option<String>,
    reduction: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let reduction = choice(reduction, Reduction::Substitution)?;
    let expanded = Expanded::new(graph, formulation, reduction, beam_width, cost_model)?;
    Ok(terms(expanded.map(Expanded::over_spins).transpose()?))
}

pub fn qaoa(
    graph: Option<Json>,
    formulation: Option<String>,
    reduction: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
    layers: Option<i32>,
) -> Result<Returned> {
    let reduction = choice(reduction, Reduction::Substitution)?;
    let layers = within("layers", layers, 1..=MAX_LAYERS as i32)?.unwrap_or(1) as usize;
    let expanded = Expanded::new(graph, formulation, reduction, beam_width, cost_model)?;
    let Some(expanded) = expanded else { return Ok(Returned::NULL) };
    let Expanded { polynomial, encoding } = expanded.over_spins()?;
    let circuit = qaoa_circuit(&polynomial, layers, |variable| encoding.name(variable), &Backend)?;
    Ok(Returned::Scalar(Value::Text(circuit)))
}
