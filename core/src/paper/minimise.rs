//! Solves an expanded model and decodes the answer.

use super::Hubo;
use super::anneal::Annealer;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::model::Model;
use crate::options::{Formulation, Options, Solver};
use crate::order::Order;
use crate::polynomial::MAX_EXHAUSTIVE_VARIABLES;
use crate::search::{Sequence, greedy, nearest_legal};
use crate::solution::{Candidate, Expansion, PRECISION_NOTE, Solution};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

const ANNEALING_RUNS: usize = 32;

pub fn solve(model: &Model, options: &Options, host: &dyn Host) -> Result<Solution> {
    let hubo = Hubo::new(model, options.formulation, options.beam_width, host)?;
    let is_heuristic = options.formulation == Formulation::Heuristic;
    let anneals = options.solver == Solver::Anneal;
    let mut solution = Solution::new(if anneals { Solver::Anneal } else { Solver::Exact });
    let samples = if anneals {
        anneal(&hubo, options, host)
    } else if let Some(bits) = hubo.polynomial.minimise(host) {
        vec![bits]
    } else {
        let note = format!(
            "over {MAX_EXHAUSTIVE_VARIABLES} variables, so only valid assignments were compared"
        );
        solution.notes.push(note);
        vec![best_valid_assignment(&hubo)]
    };

    let decode = |bits: &Vec<bool>| nearest_legal(model, &hubo.sequence(bits).ok()?, host);
    let valid: Vec<Sequence> = samples.iter().filter_map(decode).collect();
    solution.expansion = Some(Expansion {
        formulation: options.formulation,
        variables: hubo.polynomial.variables(),
        terms: hubo.polynomial.terms().count(),
        valid_share: anneals.then(|| valid.len() as f64 / samples.len() as f64),
    });

    let greedy = greedy(model, host).ok_or(Error::NoLegalOrder)?;
    let best = valid.into_iter().min_by(|a, b| a.objective.total_cmp(&b.objective));
    let best = best
        .filter(|best| best.objective <= greedy.objective * (1.0 + 1e-12))
        .unwrap_or_else(|| {
            solution.notes.push(
                "no sample was both valid and as cheap as greedy's order, so that is used".into(),
            );
            greedy
        });
    let resolves = hubo.resolves && model.resolves(&best.relations);
    solution.notes.extend((!resolves).then(|| PRECISION_NOTE.into()));
    solution.optimal = resolves && !anneals && !is_heuristic;
    solution
        .candidates
        .push(Candidate { order: Order::of(&best.relations), objective: best.objective });
    Ok(solution)
}

/// An invalid assignment pays at least C and a valid one at most C, so the minimum is among these.
fn best_valid_assignment(hubo: &Hubo) -> Vec<bool> {
    let best = hubo.costs.plans.iter().min_by(|a, b| a.1.total_cmp(&b.1));
    hubo.encoding.assignment(&best.map_or_else(Vec::new, |&(term, _)| hubo.costs.edges(term)))
}

/// The assignment that each of several annealing runs ends with.
pub fn anneal(hubo: &Hubo, options: &Options, host: &dyn Host) -> Vec<Vec<bool>> {
    let mut annealer = Annealer::new(hubo, host);
    let moves = options.scaled(annealer.usual_moves());
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    (0..ANNEALING_RUNS).map(|_| annealer.run(moves, &mut rng, host)).collect()
}
