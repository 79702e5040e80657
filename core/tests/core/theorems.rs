//! The paper's theorems, and the agreement of the two representations.

use crate::graphs::{SHAPES, physical, shaped};
use crate::{assert_close, assignments, cost, permutations, solve};
use qjoin_core::Standalone;
use qjoin_core::model::Model;
use qjoin_core::options::{CostModel, Formulation, Options, Solver};
use qjoin_core::order::Order;
use qjoin_core::paper::{Hubo, Shape};

pub const PRECISE: [Formulation; 2] = [Formulation::Precise1, Formulation::Precise2];

pub fn expand(model: &Model, formulation: Formulation) -> Hubo {
    Hubo::new(model, formulation, 2, &Standalone).unwrap()
}

/// The cost of an assignment's order, if it is valid.
pub fn decoded_cost(model: &Model, hubo: &Hubo, bits: &[bool]) -> Option<f64> {
    let sequence = hubo.encoding.sequence(&hubo.encoding.plan(bits).ok()?).ok()?;
    Some(model.total(&model.evaluate(&Order::of(&sequence))?))
}

fn small_models(sizes: std::ops::RangeInclusive<usize>, seeds: u64) -> impl Iterator<Item = Model> {
    let cases = sizes.flat_map(move |size| {
        (0..seeds).flat_map(move |seed| SHAPES.map(|shape| (shape, size, seed)))
    });
    cases.flat_map(|(shape, size, seed)| {
        [
            Model::new(shaped(shape, size, seed), CostModel::Cout),
            Model::new(physical(shape, size, seed), CostModel::Postgres),
        ]
    })
}

#[test]
fn theorem_1_the_minimum_is_valid_and_costs_what_dynamic_programming_costs() {
    let mut shapes = Vec::new();
    for model in small_models(2..=5, 8) {
        let Ok(precise) = PRECISE
            .map(|f| Hubo::new(&model, f, 1, &Standalone))
            .into_iter()
            .collect::<Result<Vec<_>, _>>()
        else {
            continue;
        };
        for hubo in precise {
            let Some(bits) = hubo.polynomial.minimise(&Standalone) else { continue };
            let found = decoded_cost(&model, &hubo, &bits).expect("the minimum is valid");
            let optimum = cost(&model, &solve(&model, Solver::Dp));
            assert!(
                (found - optimum).abs() <= 1e-11 * hubo.weight * hubo.scale,
                "{found} is not {optimum}"
            );
            shapes.push(hubo.encoding.shape);
        }
    }
    for shape in [Shape::Chain, Shape::Star, Shape::Cycle, Shape::Tree, Shape::Cyclic] {
        assert!(shapes.iter().filter(|&&tested| tested == shape).count() >= 8, "{shape:?}");
    }
}

#[test]
fn every_invalid_assignment_pays_the_penalty() {
    for model in small_models(2..=4, 1)
        .filter(|model| model.graph().joins.len() < 5 && model.graph().classes.is_empty())
    {
        for hubo in PRECISE.map(|formulation| expand(&model, formulation)) {
            for bits in assignments(hubo.polynomial.variables()) {
                let is_penalised = hubo.polynomial.energy(&bits) >= hubo.weight * (1.0 - 1e-9);
                assert!(is_penalised || decoded_cost(&model, &hubo, &bits).is_some());
            }
        }
    }
}

#[test]
fn factored_energy_equals_expanded_energy() {
    let mut compared = 0;
    for model in small_models(2..=5, 2) {
        for hubo in PRECISE
            .iter()
            .filter_map(|&formulation| Hubo::new(&model, formulation, 1, &Standalone).ok())
        {
            permutations(model.size(), &mut Vec::new(), &mut |order| {
                // Any edge that attaches a relation will do; alternate between the first and last.
                let attaching = |at: usize| {
                    let mut edges = order[..at]
                        .iter()
                        .filter_map(|&earlier| hubo.encoding.edge(earlier, order[at]));
                    if compared % 2 == 0 { edges.next() } else { edges.next_back() }
                };
                let Some(plan) = (1..order.len()).map(attaching).collect::<Option<Vec<_>>>() else {
                    return;
                };
                let expanded = hubo.polynomial.energy(&hubo.encoding.assignment(&plan));
                let factored =
                    model.total(&model.evaluate(&Order::of(order)).unwrap()) / hubo.scale;
                assert!(
                    (expanded - factored).abs() <= 1e-11 * hubo.weight,
                    "{expanded} is not {factored}"
                );
                compared += 1;
            });
        }
    }
    assert!(compared > 1000);
}

#[test]
fn costs_are_normalised_and_the_penalty_weight_is_their_sum() {
    let graph =
        qjoin_core::graph::Graph::from_edges(&[10.0, 40.0, 5.0], &[(0, 1, 0.1), (1, 2, 0.5)]);
    let hubo = expand(&Model::new(graph, CostModel::Cout), Formulation::Precise1);
    assert_close(hubo.scale, 100.0);
    assert_close(hubo.weight, (40.0 + 100.0 + 100.0 + 100.0) / 100.0);
}

#[test]
fn theorem_2_the_heuristic_is_never_worse_than_greedy() {
    for (index, model) in small_models(3..=12, 3).enumerate() {
        let greedy = cost(&model, &solve(&model, Solver::Greedy));
        let options = Options {
            formulation: Formulation::Heuristic,
            beam_width: 1 + index % 5,
            ..Options::default()
        };
        let solution = qjoin_core::solve(&model, &options, &Standalone).unwrap();
        assert!(cost(&model, &solution) <= greedy * (1.0 + 1e-9));
        // The polynomial's own minimum must achieve it, not the fallback on greedy's order.
        let fell_back = solution.notes.iter().any(|note| note.contains("greedy"));
        assert!(!fell_back || solution.notes.iter().any(|note| note.contains("float8")));
    }
}

#[test]
fn bit_flips_find_the_minimum_of_small_models() {
    for model in SHAPES.map(|shape| Model::new(shaped(shape, 3, 0), CostModel::Cout)) {
        for formulation in PRECISE {
            let options = Options { solver: Solver::Anneal, formulation, ..Options::default() };
            let solution = qjoin_core::solve(&model, &options, &Standalone).unwrap();
            assert!(solution.expansion.unwrap().valid_share.unwrap() > 0.8);
            assert!(solution.notes.is_empty() && !solution.optimal);
            assert_close(cost(&model, &solution), cost(&model, &solve(&model, Solver::Dp)));
        }
    }
}
