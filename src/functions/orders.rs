//! `qjoin.solve` and `qjoin.decode`: the functions that return a join order.

use super::Arguments;
use crate::pg::call::{Call, Returned, Value};
use crate::pg::host::Backend;
use crate::pg::text::{from_utf8, quote_identifier, to_utf8};
use crate::settings;
use qjoin_core::model::Model;
use qjoin_core::options::{Choice, Formulation, Options, Solver};
use qjoin_core::order::Order;
use qjoin_core::{Result, paper};

/// The columns `join_order`, `cost` and `join_tree`.
fn describe(model: &Model, order: &Order) -> [Value; 3] {
    let name = |relation: &usize| &model.graph().relations[*relation].name;
    [
        Value::Texts(order.relations().into_iter().map(name).cloned().collect()),
        model.evaluate(order).map_or(Value::Null, |whole| Value::Float(model.total(&whole))),
        Value::Text(to_utf8(
            &order.render(&|relation| quote_identifier(&from_utf8(name(relation)))),
        )),
    ]
}

pub fn solve(call: Call) -> Result<Returned> {
    let mut arguments = Arguments::new(call);
    let Some(graph) = arguments.graph()? else { return Ok(Returned::scalar(&Value::Null)) };
    let defaults = settings::options();
    let (solver, formulation) =
        (arguments.choice(Solver::Auto)?, arguments.choice(Formulation::Auto)?);
    let beam_width = arguments.beam_width()?;
    let model = arguments.model(graph)?;
    let options = Options {
        solver,
        formulation,
        beam_width,
        tree_shape: arguments.choice(defaults.tree_shape)?,
        effort: arguments
            .integer("effort", settings::EFFORTS)?
            .map_or(defaults.effort, |effort| effort as u32),
        seed: arguments
            .integer("seed", i32::MIN..=i32::MAX)?
            .map_or(defaults.seed, |seed| seed as u64),
        workers: defaults.workers,
    };
    let solution = qjoin_core::solve(&model, &options, &Backend)?;
    let [join_order, cost, join_tree] = describe(&model, &solution.best().order);
    Ok(call.record(&[
        join_order,
        cost,
        join_tree,
        Value::Text(solution.solver.name().into()),
        Value::Text(solution.formulation_name().into()),
        Value::Text(model.cost_model().name().into()),
        Value::Bool(solution.optimal),
        solution
            .expansion
            .and_then(|expansion| expansion.valid_share)
            .map_or(Value::Null, Value::Float),
        if solution.notes.is_empty() {
            Value::Null
        } else {
            Value::Text(solution.notes.join("; "))
        },
    ]))
}

pub fn decode(call: Call) -> Result<Returned> {
    let mut arguments = Arguments::new(call);
    let Some((graph, sample)) = arguments.graph()?.zip(arguments.json()) else {
        return Ok(Returned::scalar(&Value::Null));
    };
    let (formulation, beam_width) =
        (arguments.choice(Formulation::Precise1)?, arguments.beam_width()?);
    let model = arguments.model(graph)?;
    let ([join_order, cost, join_tree], violation) =
        match paper::decode(&model, &sample, formulation, beam_width, &Backend)? {
            Ok(sequence) => (describe(&model, &Order::of(&sequence)), Value::Null),
            Err(violation) => {
                ([Value::Null, Value::Null, Value::Null], Value::Text(violation.to_string()))
            }
        };
    Ok(call.record(&[
        join_order,
        cost,
        join_tree,
        Value::Bool(matches!(violation, Value::Null)),
        violation,
    ]))
}
