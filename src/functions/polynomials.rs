//! `qjoin.hubo`, `qubo`, `ising` and `qaoa`: the functions that export a model.

use super::Arguments;
use crate::pg::call::{Call, Returned, Value};
use crate::pg::host::Backend;
use qjoin_core::options::{Formulation, Reduction};
use qjoin_core::paper::{Encoding, Hubo};
use qjoin_core::polynomial::{MAX_LAYERS, Polynomial, qaoa_circuit};
use qjoin_core::{Error, PRECISION_NOTE, Result};

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Hubo,
    Qubo,
    Ising,
}

/// Reads `graph, formulation, [reduction,] beam_width, cost_model`. `None` for a NULL graph.
fn expand(arguments: &mut Arguments, form: Form) -> Result<Option<(Polynomial, Encoding)>> {
    let Some(graph) = arguments.graph()? else { return Ok(None) };
    let formulation = arguments.choice(Formulation::Precise1)?;
    let reduction = if form == Form::Hubo {
        Reduction::None
    } else {
        arguments.choice(Reduction::Substitution)?
    };
    if form == Form::Qubo && reduction == Reduction::None {
        return Err(Error::invalid("reduction", "a QUBO needs substitution or minimum_selection"));
    }
    let beam_width = arguments.beam_width()?;
    let hubo = Hubo::new(&arguments.model(graph)?, formulation, beam_width, &Backend)?;
    let mut polynomial = hubo.polynomial.reduce(reduction, &Backend)?;
    if !hubo.resolves {
        pgrx::warning!("{PRECISION_NOTE}");
    }
    if form == Form::Ising {
        polynomial = polynomial.to_spins(&Backend)?;
    }
    Ok(Some((polynomial, hubo.encoding)))
}

fn terms(call: Call, form: Form) -> Result<Returned> {
    let expanded = expand(&mut Arguments::new(call), form)?;
    Ok(call.table(expanded.iter().flat_map(|(polynomial, encoding)| {
        polynomial.terms().map(|(factors, coefficient)| {
            [
                Value::Texts(factors.iter().map(|&factor| encoding.name(factor)).collect()),
                Value::Float(coefficient),
            ]
        })
    })))
}

pub fn hubo(call: Call) -> Result<Returned> {
    terms(call, Form::Hubo)
}

pub fn qubo(call: Call) -> Result<Returned> {
    terms(call, Form::Qubo)
}

pub fn ising(call: Call) -> Result<Returned> {
    terms(call, Form::Ising)
}

pub fn qaoa(call: Call) -> Result<Returned> {
    let mut arguments = Arguments::new(call);
    let Some((spins, encoding)) = expand(&mut arguments, Form::Ising)? else {
        return Ok(Returned::scalar(&Value::Null));
    };
    let layers = arguments.integer("layers", 1..=MAX_LAYERS as i32)?.unwrap_or(1) as usize;
    let circuit = qaoa_circuit(&spins, layers, |variable| encoding.name(variable), &Backend)?;
    Ok(Returned::scalar(&Value::Text(circuit)))
}
