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

/// The columns `join_order`, `cost` and `join_tree`. The cost is NULL if the model does not allow the order.
fn describe(model: &Model, order: &Order) -> Vec<Value> {
    let relations = &model.graph().relations;
    let mut names = Vec::new();
    for &position in order.relations() {
        names.push(relations[position].name.clone());
    }
    let tree = order.render(&|&position| quote_identifier(&from_utf8(&relations[position].name)));
    let cost = model.evaluate(order).map(|whole| model.total(&whole));
    row![names, cost, tree]
}

/// `qjoin.solve`: the best order that a solver finds for a graph. The solver and the formulation default to
/// `auto`, and the other options to their settings.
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
    let Some(Json(graph)) = graph else {
        return Ok(Returned::NULL);
    };
    let mut model = arguments::model(&graph, cost_model)?;
    let defaults = settings::options();
    let effort = within("effort", effort, settings::EFFORTS)?;
    let solver = choice(solver, Solver::Auto)?;
    let formulation = choice(formulation, Formulation::Auto)?;
    let beam_width = arguments::beam_width(beam_width)?;
    let mut tree_shape = choice(tree_shape, defaults.tree_shape)?;
    // `join_order` lists a left-deep order, so a bushy tree must be asked for by name.
    if tree_shape == TreeShape::Auto {
        tree_shape = TreeShape::LeftDeep;
    }
    let options = Options {
        solver,
        formulation,
        beam_width,
        tree_shape,
        effort: effort.map_or(defaults.effort, |effort| effort as u32),
        seed: seed.map_or(defaults.seed, |seed| seed as u64),
        workers: defaults.workers,
    };
    if options.may_go_beyond_paper(model.cost_model()) {
        model.allow_shared_lookups();
    }
    let solution = qjoin_core::solve(&model, &options, &Backend)?;

    let valid_share = solution.expansion.and_then(|expansion| expansion.valid_share);
    let notes = solution.notes.join("; ");
    let notes = if notes.is_empty() { None } else { Some(notes) };
    let mut row = describe(&model, &solution.best().order);
    row.extend(row![
        solution.solver.name(),
        solution.formulation_name(),
        model.cost_model().name(),
        solution.optimal,
        valid_share,
        notes
    ]);
    Ok(Returned::Record(row))
}

/// `qjoin.decode`: the order that an outside solver's sample stands for, or the constraint that it breaks.
pub fn decode(
    graph: Option<Json>,
    sample: Option<Json>,
    formulation: Option<String>,
    beam_width: Option<i32>,
    cost_model: Option<String>,
) -> Result<Returned> {
    let Some(Json(graph)) = graph else {
        return Ok(Returned::NULL);
    };
    let Some(Json(sample)) = sample else {
        return Ok(Returned::NULL);
    };
    let model = arguments::model(&graph, cost_model)?;
    let formulation = choice(formulation, Formulation::Precise1)?;
    let beam_width = arguments::beam_width(beam_width)?;
    let decoded = paper::decode(&model, &sample, formulation, beam_width, &Backend)?;

    let is_valid = decoded.is_ok();
    let mut row = match &decoded {
        Ok(sequence) => describe(&model, &Order::of(sequence)),
        Err(_) => row![Value::Null, Value::Null, Value::Null],
    };
    let violation = decoded.err().map(|violation| violation.to_string());
    row.extend(row![is_valid, violation]);
    Ok(Returned::Record(row))
}

/// `qjoin.dot`: the graph in Graphviz's language. If the text has several orders, the first is drawn.
pub fn dot(graph: Option<Json>, order: Option<RawText>) -> Result<Returned> {
    let Some(Json(graph)) = graph else {
        return Ok(Returned::NULL);
    };
    let graph = Graph::from_json(&graph)?;
    let text = order.map(|RawText(text)| text).unwrap_or_default();
    let written = order_syntax::parse(&text).map_err(|problem| Error::invalid("order", problem))?;
    let order = match written.first() {
        Some(first) => Some(over_relations(&graph, &first.order)?),
        None => None,
    };
    Ok(Returned::value(graph.to_dot(order.as_ref())))
}

/// The order over the graph's relations, which it must name once each. A sub-join that the graph has
/// as one relation may be written out, as EXPLAIN does.
fn over_relations(graph: &Graph, written: &Order<Name>) -> Result<Order> {
    let positions = positions_by_name(graph);
    for name in written.relations() {
        if !positions.contains_key(name) {
            let problem = format!("the graph has no relation \"{}\"", to_utf8(name));
            return Err(Error::invalid("order", problem));
        }
    }
    // All the members of a sub-join become the same relation, and are merged into one.
    let order = written.nest(&mut |name| Order::Relation(positions[name])).merge_repeats();

    let mut named = order.sequence();
    named.sort_unstable();
    if !named.into_iter().eq(0..graph.relations.len()) {
        return Err(Error::invalid("order", "it must name each of the graph's relations once"));
    }
    Ok(order)
}

/// The position of each relation in the graph. A sub-join, whose name is its order in parentheses, is also
/// found by its members' names, unless another relation has such a name itself.
fn positions_by_name(graph: &Graph) -> FxHashMap<Name, usize> {
    let mut positions = FxHashMap::default();
    for (position, relation) in graph.relations.iter().enumerate() {
        let name = from_utf8(&relation.name);
        if relation.name.starts_with('(')
            && let Ok(sub_joins) = order_syntax::parse(&name)
        {
            for sub_join in &sub_joins {
                for member in sub_join.order.relations() {
                    positions.entry(member.clone()).or_insert(position);
                }
            }
        }
        positions.insert(name, position);
    }
    positions
}
