//! The SQL functions. `sql/qjoin--*.sql` declares their arguments; `docs/functions.md` explains them.

pub mod orders;
pub mod polynomials;
pub mod queries;

use crate::pg::call::Call;
use crate::settings;
use qjoin_core::graph::Graph;
use qjoin_core::model::Model;
use qjoin_core::options::{Choice, CostModel};
use qjoin_core::{Error, Result};
use std::ops::RangeInclusive;

/// Reads a call's arguments from left to right. A NULL option means its default.
struct Arguments {
    call: Call,
    positions: std::ops::RangeFrom<usize>,
}

impl Arguments {
    fn new(call: Call) -> Self {
        Self { call, positions: 0.. }
    }

    fn position(&mut self) -> usize {
        self.positions.next().expect("the range has no end")
    }

    fn json(&mut self) -> Option<String> {
        let position = self.position();
        self.call.json(position)
    }

    fn graph(&mut self) -> Result<Option<Graph>> {
        self.json().map(|text| Graph::from_json(&text)).transpose()
    }

    fn optional_choice<T: Choice>(&mut self) -> Result<Option<T>> {
        let position = self.position();
        self.call.text(position).map(|text| T::parse(&text)).transpose()
    }

    fn choice<T: Choice>(&mut self, default: T) -> Result<T> {
        Ok(self.optional_choice()?.unwrap_or(default))
    }

    fn integer(&mut self, name: &str, range: RangeInclusive<i32>) -> Result<Option<i32>> {
        let position = self.position();
        match self.call.integer(position) {
            Some(value) if !range.contains(&value) => Err(Error::invalid(
                name,
                format!("must be between {} and {}, not {value}", range.start(), range.end()),
            )),
            value => Ok(value),
        }
    }

    fn beam_width(&mut self) -> Result<usize> {
        let given = self.integer("beam_width", settings::BEAM_WIDTHS)?;
        Ok(given.map_or_else(|| settings::options().beam_width, |width| width as usize))
    }

    /// Reads the `cost_model` argument, and compiles the graph under it.
    fn model(&mut self, graph: Graph) -> Result<Model> {
        let asked = self.optional_choice()?;
        if asked == Some(CostModel::Postgres) && !graph.has_physical_costs() {
            return Err(Error::invalid(
                "cost_model",
                "\"postgres\" needs a graph with physical costs, as from qjoin.graph",
            ));
        }
        Ok(Model::new(graph, asked.unwrap_or_else(settings::cost_model)))
    }
}
