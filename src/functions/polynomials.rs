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

/// The arguments that all four have: `graph`, `formulation`, `beam_width` and `cost_model`.
type Shared = (Option<Json>, Option<String>, Option<i32>, Option<String>);

/// `None` for a NULL graph.
fn expand(shared: Shared, reduction: Reduction, has_spins: bool) -> Result<Option<Hubo>> {
    let (Some(Json(graph)), formulation, beam_width, cost_model) = shared else { return Ok(None) };
    let model = arguments::model(&graph, cost_model)?;
    let formulation = choice(formulation, Formulation::Precise1)?;
    let mut hubo = Hubo::new(&model, formulation, arguments::beam_width(beam_width)?, &Backend)?;
    hubo.polynomial = hubo.polynomial.reduce(reduction, &Backend)?;
    if !hubo.resolves {
        pgrx::warning!("{PRECISION_NOTE}");
    }
    if has_spins {
        hubo.polynomial = hubo.polynomial.to_spins(&Backend)?;
    }
    Ok(Some(hubo))
}

fn terms(expanded: Option<Hubo>) -> Returned {
    Returned::Table(Box::new(|emit| {
        let Some(Hubo { polynomial, encoding, .. }) = expanded else { return };
        for (factors, coefficient) in polynomial.terms() {
            let names: Vec<_> = factors.iter().map(|&factor| encoding.name(factor)).collect();
            emit(row![names, coefficient]);
        }
    }))
}

pub fn hubo(
    graph: Option<Json>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    expand((graph, formulation, beam_width, cost_model), Reduction::None, false).map(terms)
}

/// `qjoin.qubo`, or over spins `qjoin.ising`.
pub fn reduced<const HAS_SPINS: bool>(
    graph: Option<Json>,
    formulation: Option<String>,
    reduction: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let reduction = choice(reduction, Reduction::Substitution)?;
    if reduction == Reduction::None && !HAS_SPINS {
        return Err(Error::invalid("reduction", "a QUBO needs substitution or minimum_selection"));
    }
    expand((graph, formulation, beam_width, cost_model), reduction, HAS_SPINS).map(terms)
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
    let expanded = expand((graph, formulation, beam_width, cost_model), reduction, true)?;
    let Some(Hubo { polynomial, encoding, .. }) = expanded else { return Ok(Returned::NULL) };
    let circuit = qaoa_circuit(&polynomial, layers, |variable| encoding.name(variable), &Backend)?;
    Ok(Returned::value(circuit))
}
