//! The annealer of the paper's explicit polynomials.

use crate::graphs::{SHAPES, shaped};
use qjoin_core::Standalone;
use qjoin_core::model::Model;
use qjoin_core::options::{CostModel, Formulation, Options, Solver};
use qjoin_core::order::Order;
use qjoin_core::paper::{Hubo, anneal};

/// Reads the samples themselves, since `solve` would hide bad ones behind greedy's order.
#[test]
fn runs_end_valid_and_the_best_is_at_the_minimum() {
    for (formulation, size) in
        [(Formulation::Precise1, 6), (Formulation::Precise2, 6), (Formulation::Heuristic, 10)]
    {
        for (seed, shape) in SHAPES.iter().enumerate() {
            // The precise polynomials of denser graphs pass the size limit sooner.
            let is_dense = ["clique", "random"].contains(shape);
            let size = if is_dense && formulation != Formulation::Heuristic { 4 } else { size };
            let model = Model::new(shaped(shape, size, seed as u64), CostModel::Cout);
            let options = Options { formulation, solver: Solver::Exact, ..Options::default() };
            let least =
                crate::cost(&model, &qjoin_core::solve(&model, &options, &Standalone).unwrap());

            let hubo = Hubo::new(&model, formulation, options.beam_width, &Standalone).unwrap();
            let samples = anneal(&hubo, &options, &Standalone);
            let costs: Vec<_> = (samples.iter().filter_map(|bits| hubo.sequence(bits).ok()))
                .map(|order| model.total(&model.evaluate(&Order::of(&order)).unwrap()))
                .collect();
            assert!(costs.len() * 10 >= samples.len() * 9, "{shape}: {} valid", costs.len());
            assert!(costs.iter().any(|&cost| cost <= 1.01 * least), "{shape}: {costs:?}, {least}");
        }
    }
}
