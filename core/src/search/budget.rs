//! How much work each solver may do. Work is counted in steps, never in time, so plans repeat.
//! One step prices one join.

use crate::model::Model;
use crate::options::{CostModel, Options, Solver, TreeShape};

const BEAM_WIDTH: usize = 12;
/// The planner's usual search takes this many times fewer steps than one that asks for the annealer.
const BRIEF: usize = 3;
/// A unit of cost takes as long as some 50 steps, and a search wins only part of what it could.
const STEPS_PER_GAIN: f64 = 10.0;
/// Enough to solve a join of five relations exactly, whatever there is to gain.
const LEAST_STEPS: usize = 200;
/// PostgreSQL takes costs that differ by a smaller share for equal.
const FUZZ: f64 = 0.01;

pub struct Budget {
    /// `auto` tries the exact solver up to this many connected subsets.
    pub exact_subsets: usize,
    pub exact_steps: usize,
    /// How many first relations IKKBZ tries.
    pub roots: usize,
    pub beam_width: usize,
    pub beam_steps: usize,
    pub anneal_steps: usize,
    /// For the exact search of bushy trees.
    pub tree_steps: usize,
    /// For the bushy splits of one order, and of all orders.
    pub split_steps: usize,
    pub bushy_steps: usize,
}

impl Budget {
    /// `known` is the objective of an order already found. Under `auto`, no part of the search may
    /// take longer than the time that it could save.
    pub fn new(model: &Model, options: &Options, known: f64) -> Self {
        let size = model.size();
        let gain =
            if options.solver == Solver::Auto { model.possible_gain(known) } else { f64::INFINITY };
        let worthwhile = (gain * STEPS_PER_GAIN).min(1e12) as usize;
        let proof = |steps: usize| options.scaled(steps.min(worthwhile.max(LEAST_STEPS)));
        let is_settled = gain < FUZZ * model.without_penalties(known);
        let steps = |steps: usize| {
            if is_settled { options.scaled(steps.min(worthwhile)) } else { proof(steps) }
        };

        // GEQO's time grows with the square of the size too.
        let square = size * size.min(100);
        // Steps under C_out are cheap, and a subset needs only one prefix.
        let (exact_subsets, exact_steps) = match model.cost_model() {
            CostModel::Cout => (5000, 100_000),
            CostModel::Postgres => (400, 4000),
        };
        // PostgreSQL's costing judges the best few orders afterwards, and its estimates err by more than
        // the last steps would win.
        let is_brief = options.solver == Solver::Auto && model.cost_model() == CostModel::Postgres;
        let brief = |steps: usize| if is_brief { steps / BRIEF } else { steps };
        let is_bushy = options.tree_shape == TreeShape::Bushy;
        Self {
            exact_subsets: options.scaled(exact_subsets).min(proof(exact_steps) / 3),
            exact_steps: proof(exact_steps),
            roots: steps(40_000) / size,
            beam_width: options.scaled(brief(BEAM_WIDTH)).max(1),
            beam_steps: steps(brief(BEAM_WIDTH * square)),
            anneal_steps: steps(brief(20 * square)),
            // PostgreSQL's own search of a small join takes far longer.
            tree_steps: if size < 12 || is_bushy { proof(12_000) } else { 0 },
            split_steps: if is_bushy { 20 * square } else { steps(3 * square) / 2 },
            bushy_steps: if is_bushy { options.scaled(160 * square) } else { steps(3 * square) },
        }
    }
}
