//! `qjoin.solve`, `qjoin.decode` and `qjoin.dot`: the functions that return or draw a join order.

use crate::functions::arguments;
use crate::functions::arguments::{choice, within};
use crate::order_syntax::Name;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::host::Backend;
use crate::pg::utils::text::{from_utf8, quote_identifier, to_utf8};
use crate::pg::utils::value::{Json, RawText, Value, row};
use crate::{order_syntax, settings};
use qjoin_core::options::{Choice, Formulation, Options, Solver, TreeShape};
use qjoin_core::{Error, Graph, Model, Order, Result, paper};
use rustc_hash::FxHashMap;

/// The columns `join_order`, `cost` and `join_tree`.
fn describe(model: &Model, order: &Order) -> Vec<Value> {
    let name = |relation: &usize| &model.graph().relations[*relation].name;
    let names: Vec<_> = order.relations().into_iter().map(name).cloned().collect();
    let tree = order.render(&|relation| quote_identifier(&from_utf8(name(relation))));
    row![names, model.evaluate(order).map(|whole| model.total(&whole)), tree]
}

#[expect(clippy::too_many_arguments, reason = "they are the SQL function's")]
pub fn solve(
    graph: Option<Json>,
    solver: Option<String>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
    tree_shape: Option<String>,
    effort: Option<i32>,
    seed: Option<i32>,
) -> Result<Returned> {
    let Some(Json(graph)) = graph else { return Ok(Returned::NULL) };
    let mut model = arguments::model(&graph, cost_model)?;
    let defaults = settings::options();
    let effort = within("effort", effort, settings::EFFORTS)?;
    let options = Options {
        solver: choice(solver, Solver::Auto)?,
        formulation: choice(formulation, Formulation::Auto)?,
        beam_width: arguments::beam_width(beam_width)?,
        // `join_order` lists a left-deep order, so a bushy tree must be asked for by name.
        tree_shape: match choice(tree_shape, defaults.tree_shape)? {
            TreeShape::Auto => TreeShape::LeftDeep,
            shape => shape,
        },
        effort: effort.map_or(defaults.effort, |effort| effort as u32),
        seed: seed.map_or(defaults.seed, |seed| seed as u64),
        workers: defaults.workers,
    };
    if options.may_go_beyond_paper(model.cost_model()) {
        model.allow_shared_lookups();
    }
    let solution = qjoin_core::solve(&model, &options, &Backend)?;

    let valid_share = solution.expansion.and_then(|expansion| expansion.valid_share);
    let mut row = describe(&model, &solution.best().order);
    let notes = Some(solution.notes.join("; ")).filter(|notes| !notes.is_empty());
    row.extend(row![solution.solver.name(), solution.formulation_name()]);
    row.extend(row![model.cost_model().name(), solution.optimal, valid_share, notes]);
    Ok(Returned::Record(row))
}

pub fn decode(
    graph: Option<Json>,
    sample: Option<Json>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let (Some(Json(graph)), Some(Json(sample))) = (graph, sample) else {
        return Ok(Returned::NULL);
    };
    let model = arguments::model(&graph, cost_model)?;
    let formulation = choice(formulation, Formulation::Precise1)?;
    let beam_width = arguments::beam_width(beam_width)?;
    let decoded = paper::decode(&model, &sample, formulation, beam_width, &Backend)?;
    let mut row = match &decoded {
        Ok(sequence) => describe(&model, &Order::of(sequence)),
        Err(_) => row![Value::Null, Value::Null, Value::Null],
    };
    row.extend(row![decoded.is_ok(), decoded.err().map(|violation| violation.to_string())]);
    Ok(Returned::Record(row))
}

pub fn dot(graph: Option<Json>, order: Option<RawText>) -> Result<Returned> {
    let Some(Json(graph)) = graph else { return Ok(Returned::NULL) };
    let graph = Graph::from_json(&graph)?;
    let written = order_syntax::parse(&order.map(|RawText(text)| text).unwrap_or_default());
    let written = written.map_err(|problem| Error::invalid("order", problem))?;
    let order = written.first().map(|first| over_relations(&graph, &first.order)).transpose()?;
    Ok(Returned::value(graph.to_dot(order.as_ref())))
}

/// The order over the graph's relations, which it must name once each. A sub-join that the graph has
/// as one relation may be written out, as EXPLAIN does.
fn over_relations(graph: &Graph, written: &Order<Name>) -> Result<Order> {
    let mut positions: FxHashMap<Name, usize> = FxHashMap::default();
    for (position, relation) in graph.relations.iter().enumerate() {
        let name = from_utf8(&relation.name);
        let written =
            relation.name.starts_with('(').then(|| order_syntax::parse(&name).ok()).flatten();
        for name in written.iter().flatten().flat_map(|inner| inner.order.relations()) {
            positions.entry(name.clone()).or_insert(position);
        }
        positions.insert(name, position);
    }
    let invalid = |problem: String| Error::invalid("order", problem);
    if let Some(unknown) =
        written.relations().into_iter().find(|name| !positions.contains_key(*name))
    {
        return Err(invalid(format!("the graph has no relation \"{}\"", to_utf8(unknown))));
    }
    let order = written.nest(&mut |name| Order::Relation(positions[name])).merge_repeats();
    let mut named = order.sequence();
    named.sort_unstable();
    if !named.into_iter().eq(0..graph.relations.len()) {
        return Err(invalid("it must name each of the graph's relations once".into()));
    }
    Ok(order)
}
