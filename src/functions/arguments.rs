//! Checks the arguments that several functions share. A NULL option means its default.

use crate::settings;
use qjoin_core::options::{Choice, CostModel};
use qjoin_core::{Error, Graph, Model, Result};
use std::ops::RangeInclusive;

pub fn choice<T: Choice>(given: Option<String>, default: T) -> Result<T> {
    given.map_or(Ok(default), |text| T::parse(&text))
}

pub fn required<T>(name: &str, given: Option<T>) -> Result<T> {
    given.ok_or_else(|| Error::invalid(name, "it is NULL"))
}

pub fn within(name: &str, given: Option<i32>, range: RangeInclusive<i32>) -> Result<Option<i32>> {
    let Some(value) = given.filter(|value| !range.contains(value)) else { return Ok(given) };
    let (least, most) = range.into_inner();
    Err(Error::invalid(name, format!("must be between {least} and {most}, not {value}")))
}

pub fn beam_width(given: Option<i32>) -> Result<usize> {
    let given = within("beam_width", given, settings::BEAM_WIDTHS)?;
    Ok(given.map_or(settings::options().beam_width, |width| width as usize))
}

/// Compiles a graph's JSON under the cost model asked for.
pub fn model(graph: &str, cost_model: Option<String>) -> Result<Model> {
    let graph = Graph::from_json(graph)?;
    let is_named = cost_model.is_some();
    let cost_model = choice(cost_model, settings::cost_model())?;
    if is_named && cost_model == CostModel::Postgres && !graph.has_physical_costs() {
        let problem = "\"postgres\" needs a graph with physical costs, as from qjoin.graph";
        return Err(Error::invalid("cost_model", problem));
    }
    Ok(Model::new(graph, cost_model))
}
