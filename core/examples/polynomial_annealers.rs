//! Reads one JSON graph per line, and anneals its polynomial in the formulation that the argument
//! names: first with qjoin's moves, then with single bit flips for the same time. It prints that time
//! in seconds, and for each the share of valid runs and the least cost found, or `inf`.

use qjoin_core::Standalone;
use qjoin_core::graph::Graph;
use qjoin_core::model::Model;
use qjoin_core::options::{Choice, CostModel, Formulation, Options};
use qjoin_core::order::Order;
use qjoin_core::paper::{Hubo, anneal};
use qjoin_core::polynomial::BitFlipAnnealer;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
use std::time::Instant;

const SWEEPS: usize = 100;
/// In units of the penalty weight: from where a broken constraint is common to where it is frozen.
const TEMPERATURES: (f64, f64) = (1.0, 0.05);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let formulation = Formulation::parse(&std::env::args().nth(1).unwrap_or_default())?;
    let options = Options::default();
    for line in std::io::stdin().lines() {
        let model = Model::new(Graph::from_json(&line?)?, CostModel::Cout);
        let hubo = Hubo::new(&model, formulation, options.beam_width, &Standalone)?;
        let summary = |samples: &[Vec<bool>]| {
            let orders = samples.iter().filter_map(|bits| hubo.sequence(bits).ok());
            let costs: Vec<_> = orders
                .filter_map(|order| model.evaluate(&Order::of(&order)))
                .map(|whole| model.total(&whole))
                .collect();
            format!(
                "{} {}",
                costs.len() as f64 / samples.len() as f64,
                costs.into_iter().fold(f64::INFINITY, f64::min)
            )
        };

        let started = Instant::now();
        let own = anneal(&hubo, &options, &Standalone);
        let time = started.elapsed();

        let started = Instant::now();
        let flipper = BitFlipAnnealer::new(&hubo.polynomial, &Standalone);
        let temperatures = (TEMPERATURES.0 * hubo.weight, TEMPERATURES.1 * hubo.weight);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
        let mut flipped = Vec::new();
        while flipped.is_empty() || started.elapsed() < time {
            flipped.push(flipper.run(SWEEPS, temperatures, &mut rng, &Standalone));
        }
        println!("{} {} {}", time.as_secs_f64(), summary(&own), summary(&flipped));
    }
    Ok(())
}
