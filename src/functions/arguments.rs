//! Checks the arguments that several functions share. A NULL option means its default.

use crate::settings;
use qjoin_core::options::{Choice, CostModel};
use qjoin_core::{Error, Graph, Model, Result};
use std::ops::RangeInclusive;

/// Reads an argument that names one of several choices.
pub fn choice<T: Choice>(given: Option<String>, default: T) -> Result<T> {
    match given {
        Some(text) => T::parse(&text),
        None => Ok(default),
    }
}

/// Refuses NULL for an argument that has no default.
pub fn required<T>(name: &str, given: Option<T>) -> Result<T> {
    given.ok_or_else(|| Error::invalid(name, "it is NULL"))
}

/// Refuses a number outside the range. NULL passes.
pub fn within(name: &str, given: Option<i32>, range: RangeInclusive<i32>) -> Result<Option<i32>> {
    if let Some(value) = given
        && !range.contains(&value)
    {
        let problem = format!("must be between {} and {}, not {value}", range.start(), range.end());
        return Err(Error::invalid(name, problem));
    }
    Ok(given)
}

/// The argument has the range of `qjoin.beam_width`, and that setting is its default.
pub fn beam_width(given: Option<i32>) -> Result<usize> {
    match within("beam_width", given, settings::BEAM_WIDTHS)? {
        Some(width) => Ok(width as usize),
        None => Ok(settings::options().beam_width),
    }
}

/// Compiles a graph's JSON under the cost model asked for.
///
/// A graph that was written by hand may have no physical costs. That is an error only if the caller has named
/// the model that needs them, and not if that model is merely the setting's value.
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
