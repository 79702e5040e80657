//! Seeded property tests of the models and solvers.

mod annealing;
mod budget;
mod comparison;
mod corrections;
mod graphs;
mod polynomials;
mod race;
mod record;
mod samples;
mod search;
mod simulation;
mod theorems;
mod tuner;

use qjoin_core::model::Model;
use qjoin_core::options::{Options, Solver};
use qjoin_core::{Solution, Standalone};

fn solve(model: &Model, solver: Solver) -> Solution {
    qjoin_core::solve(model, &Options { solver, ..Options::default() }, &Standalone).unwrap()
}

fn cost(model: &Model, solution: &Solution) -> f64 {
    model.total(&model.evaluate(&solution.best().order).unwrap())
}

#[track_caller]
fn assert_close(actual: f64, expected: f64) {
    let tolerance = 1e-8 * actual.abs().max(expected.abs());
    assert!((actual - expected).abs() <= tolerance, "{actual} is not {expected}");
}

fn assignments(variables: usize) -> impl Iterator<Item = Vec<bool>> {
    (0..1u64 << variables).map(move |mask| (0..variables).map(|at| mask >> at & 1 == 1).collect())
}

/// Visits every permutation of `0..size`.
fn permutations(size: usize, prefix: &mut Vec<usize>, visit: &mut impl FnMut(&[usize])) {
    if prefix.len() == size {
        visit(prefix);
    }
    for next in 0..size {
        if !prefix.contains(&next) {
            prefix.push(next);
            permutations(size, prefix, visit);
            prefix.pop();
        }
    }
}
