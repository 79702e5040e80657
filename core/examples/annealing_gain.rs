//! Reads one JSON graph per line, and prints the energy of greedy's order, of the best start and
//! of the annealer's order. The benchmark uses it to show what annealing adds.

use qjoin_core::graph::Graph;
use qjoin_core::model::Model;
use qjoin_core::options::{CostModel, Options, Solver};
use qjoin_core::{Error, Standalone, search};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let options = Options { solver: Solver::Anneal, ..Options::default() };
    for line in std::io::stdin().lines() {
        let model = Model::new(Graph::from_json(&line?)?, CostModel::Postgres);
        let greedy = search::greedy(&model, &Standalone).ok_or(Error::NoLegalOrder)?.objective;
        let start = search::starts(&model, &options, &Standalone)[0].objective;
        let annealed = search::search(&model, &options, &Standalone)?.best().objective;
        println!("{greedy} {start} {annealed}");
    }
    Ok(())
}
