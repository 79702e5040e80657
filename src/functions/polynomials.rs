//! `qjoin.hubo`, `qubo`, `ising` and `qaoa`: the functions that export a model.

use crate::functions::arguments;
use crate::functions::arguments::{choice, within};
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::host::Backend;
use crate::pg::utils::value::{Json, row};
use qjoin_core::options::{Formulation, Reduction};
use qjoin_core::paper::Hubo;
use qjoin_core::polynomial::{MAX_LAYERS, qaoa_circuit};
use qjoin_core::{Error, PRECISION_NOTE, Result};

/// The arguments that all four functions have.
struct Problem {
    graph: Option<Json>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
}

/// The values that a polynomial's variables take.
#[derive(Clone, Copy, PartialEq)]
enum Variables {
    /// 0 and 1.
    Bits,
    /// -1 and 1.
    Spins,
}

/// Writes out the problem's polynomial. `None` for a NULL graph.
fn expand(problem: Problem, reduction: Reduction, variables: Variables) -> Result<Option<Hubo>> {
    let Some(Json(graph)) = problem.graph else {
        return Ok(None);
    };
    let model = arguments::model(&graph, problem.cost_model)?;
    let formulation = choice(problem.formulation, Formulation::Precise1)?;
    let beam_width = arguments::beam_width(problem.beam_width)?;

    let mut hubo = Hubo::new(&model, formulation, beam_width, &Backend)?;
    hubo.polynomial = hubo.polynomial.reduce(reduction, &Backend)?;
    if !hubo.resolves {
        pgrx::warning!("{PRECISION_NOTE}");
    }
    if variables == Variables::Spins {
        hubo.polynomial = hubo.polynomial.to_spins(&Backend)?;
    }
    Ok(Some(hubo))
}

/// A row for each term, with its variables' names and its coefficient. Without a polynomial there are none.
fn terms(expanded: Option<Hubo>) -> Returned {
    Returned::Table(Box::new(|emit| {
        let Some(Hubo { polynomial, encoding, .. }) = expanded else {
            return;
        };
        for (factors, coefficient) in polynomial.terms() {
            let names: Vec<_> = factors.iter().map(|&factor| encoding.name(factor)).collect();
            emit(row![names, coefficient]);
        }
    }))
}

/// `qjoin.hubo`: the polynomial as the paper defines it, of any degree.
pub fn hubo(
    graph: Option<Json>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let problem = Problem { graph, formulation, beam_width, cost_model };
    let expanded = expand(problem, Reduction::None, Variables::Bits)?;
    Ok(terms(expanded))
}

/// `qjoin.qubo`: the polynomial, reduced to degree two.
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
    let problem = Problem { graph, formulation, beam_width, cost_model };
    let expanded = expand(problem, reduction, Variables::Bits)?;
    Ok(terms(expanded))
}

/// `qjoin.ising`: the polynomial over spins, reduced or not.
pub fn ising(
    graph: Option<Json>,
    formulation: Option<String>,
    reduction: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let reduction = choice(reduction, Reduction::Substitution)?;
    let problem = Problem { graph, formulation, beam_width, cost_model };
    let expanded = expand(problem, reduction, Variables::Spins)?;
    Ok(terms(expanded))
}

/// `qjoin.qaoa`: a circuit for the polynomial that `qjoin.ising` returns.
pub fn qaoa(
    graph: Option<Json>,
    formulation: Option<String>,
    reduction: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
    layers: Option<i32>,
) -> Result<Returned> {
    let reduction = choice(reduction, Reduction::Substitution)?;
    let layers = within("layers", layers, 1..=MAX_LAYERS as i32)?;
    let layers = layers.unwrap_or(1) as usize;

    let problem = Problem { graph, formulation, beam_width, cost_model };
    let expanded = expand(problem, reduction, Variables::Spins)?;
    let Some(Hubo { polynomial, encoding, .. }) = expanded else {
        return Ok(Returned::NULL);
    };
    let circuit = qaoa_circuit(&polynomial, layers, |variable| encoding.name(variable), &Backend)?;
    Ok(Returned::value(circuit))
}
