//! Solves one of the paper's polynomials, and decodes the answer.

use super::anneal::Annealer;
use super::hubo::Hubo;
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

/// A run may end invalid or in a local minimum, so there are many, as on a quantum annealer. With
/// few, the reported share of valid runs would say little. The time grows with their number.
const ANNEALING_RUNS: usize = 32;

/// An order within this factor of greedy's cost differs from it only by rounding.
const AS_CHEAP: f64 = 1.0 + 1e-12;

/// Builds the polynomial that `options` asks for, and minimises it. The answer is never dearer than
/// greedy's order.
pub fn solve(model: &Model, options: &Options, host: &dyn Host) -> Result<Solution> {
    let hubo = Hubo::new(model, options.formulation, options.beam_width, host)?;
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

    let mut valid = Vec::new();
    for bits in &samples {
        if let Ok(sequence) = hubo.sequence(bits)
            && let Some(priced) = nearest_legal(model, &sequence, host)
        {
            valid.push(priced);
        }
    }
    let valid_share = valid.len() as f64 / samples.len() as f64;
    solution.expansion = Some(Expansion {
        formulation: options.formulation,
        variables: hubo.polynomial.variables(),
        terms: hubo.polynomial.terms().count(),
        valid_share: if anneals { Some(valid_share) } else { None },
    });

    let greedy_order = greedy(model, host).ok_or(Error::NoLegalOrder)?;
    let best = match valid.into_iter().min_by(Sequence::by_objective) {
        Some(best) if best.objective <= greedy_order.objective * AS_CHEAP => best,
        _ => {
            let note = "no sample was both valid and as cheap as greedy's order, so that is used";
            solution.notes.push(note.into());
            greedy_order
        }
    };

    let resolves = hubo.resolves && model.resolves(&best.relations);
    if !resolves {
        solution.notes.push(PRECISION_NOTE.into());
    }
    solution.optimal = resolves && !anneals && options.formulation != Formulation::Heuristic;
    let order = Order::of(&best.relations);
    solution.candidates.push(Candidate { order, objective: best.objective });
    Ok(solution)
}

/// The assignment of the cheapest plan. An invalid assignment pays at least C and a valid one at most
/// C, so this is the polynomial's minimum too.
fn best_valid_assignment(hubo: &Hubo) -> Vec<bool> {
    let cheapest = hubo.costs.plans.iter().min_by(|a, b| a.objective.total_cmp(&b.objective));
    let edges = match cheapest {
        Some(plan) => hubo.costs.edges(plan.term),
        None => Vec::new(),
    };
    hubo.encoding.assignment(&edges)
}

/// The assignment that each of several annealing runs ends with.
pub fn anneal(hubo: &Hubo, options: &Options, host: &dyn Host) -> Vec<Vec<bool>> {
    let mut annealer = Annealer::new(hubo, host);
    let moves = options.scaled(annealer.usual_moves());
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    let mut samples = Vec::with_capacity(ANNEALING_RUNS);
    for _ in 0..ANNEALING_RUNS {
        samples.push(annealer.run(moves, &mut rng, host));
    }
    samples
}
