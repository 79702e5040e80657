//! One test for each place where qjoin departs from the printed paper: see `docs/paper.md`.

use crate::graphs::shaped;
use crate::theorems::{decoded_cost, expand};
use crate::{assert_close, assignments, cost, solve};
use qjoin_core::Standalone;
use qjoin_core::graph::Graph;
use qjoin_core::model::Model;
use qjoin_core::options::{CostModel, Formulation, Options, Reduction, Solver};
use qjoin_core::polynomial::Polynomial;

/// Checks that Precise 2's penalty is 0 on valid assignments and at least 1 on all others, and
/// returns how many are valid. Relations without rows leave only the penalty.
fn count_valid(size: usize, pairs: &[(usize, usize)]) -> usize {
    let edges: Vec<_> = pairs.iter().map(|&(a, b)| (a, b, 1.0)).collect();
    let model = Model::new(Graph::from_edges(&vec![0.0; size], &edges), CostModel::Cout);
    let hubo = expand(&model, Formulation::Precise2);
    let is_valid = |bits: &Vec<bool>| {
        let (is_valid, penalty) =
            (decoded_cost(&model, &hubo, bits).is_some(), hubo.polynomial.energy(bits));
        assert!(if is_valid { penalty == 0.0 } else { penalty >= 1.0 }, "{bits:?}: {penalty}");
        is_valid
    };
    assignments(hubo.polynomial.variables()).filter(is_valid).count()
}

#[test]
fn algorithm_1_accumulates_the_terms_of_a_set() {
    let model = Model::new(shaped("star", 4, 0), CostModel::Cout);
    let hubo = expand(&model, Formulation::Precise2);
    assert_eq!(hubo.polynomial.terms().filter(|(factors, _)| factors.len() == 3).count(), 3 * 2);
}

#[test]
fn chains_stars_and_cycles_reward_no_invalid_assignment() {
    assert_eq!(count_valid(5, &[(0, 1), (1, 2), (2, 3), (3, 4)]), 8);
    assert_eq!(count_valid(4, &[(0, 1), (0, 2), (0, 3)]), 6);
    assert_eq!(count_valid(4, &[(0, 1), (1, 2), (2, 3), (0, 3)]), 4 * 2 * 2);
}

#[test]
fn all_valid_plans_of_a_tree_have_the_same_penalty() {
    assert_eq!(count_valid(5, &[(0, 2), (1, 2), (2, 3), (3, 4)]), 14);
}

#[test]
fn a_clique_accepts_every_left_deep_plan() {
    assert_eq!(count_valid(4, &[(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]), 6 * 4 * 3);
}

#[test]
fn other_connected_graphs_have_a_precise_2() {
    assert_eq!(count_valid(4, &[(0, 1), (1, 2), (0, 2), (2, 3)]), 14);
}

#[test]
fn a_wider_beam_keeps_the_greedy_plan() {
    let edges = [(0, 1, 0.1), (1, 2, 0.5), (2, 3, 0.1), (3, 4, 0.05), (4, 5, 0.1)];
    let model = Model::new(
        Graph::from_edges(&[10.0, 50.0, 40.0, 40.0, 50.0, 30.0], &edges),
        CostModel::Cout,
    );
    assert_close(cost(&model, &solve(&model, Solver::Greedy)), 45_050.0);
    let options =
        Options { formulation: Formulation::Heuristic, beam_width: 2, ..Options::default() };
    let solution = qjoin_core::solve(&model, &options, &Standalone).unwrap();
    assert!(cost(&model, &solution) <= 45_050.0 + 1e-6);
    assert!(solution.notes.is_empty());
}

#[test]
fn minimum_selection_is_a_minimum_for_either_sign() {
    for coefficient in [-1.0, 1.0] {
        let mut cubic = Polynomial::new(3);
        cubic.add(&[0, 1, 2], coefficient);
        let quadratic = cubic.clone().reduce(Reduction::MinimumSelection, &Standalone).unwrap();
        for bits in assignments(3) {
            let [without, with] =
                [false, true].map(|added| quadratic.energy(&[&bits[..], &[added]].concat()));
            assert_eq!(without.min(with), cubic.energy(&bits));
        }
    }
}
