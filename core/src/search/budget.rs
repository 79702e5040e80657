//! How much work each solver may do.
//!
//! Work is counted in *steps*, never in time, so that plans repeat. One step prices one join. The
//! numbers here are for the default effort, and each level of effort doubles them.
//!
//! Those that give no derivation were picked by trial. They all make the same trade: with fewer
//! steps a search misses better orders more often, and with more, every query waits longer for its
//! plan, whether or not the plan improves.

use crate::model::Model;
use crate::options::{CostModel, Options, Solver, TreeShape};

/// The steps that are worth spending for each unit of cost that a better order could save. A unit of
/// cost takes as long as some 50 steps, and a search wins only a part of what it could.
const STEPS_PER_GAIN: f64 = 10.0;
/// Stands for an unlimited gain. It is far above any budget.
const UNLIMITED_STEPS: f64 = 1e12;
/// Enough to solve a join of five relations exactly, whatever there is to gain.
const LEAST_STEPS: usize = 200;
/// PostgreSQL takes costs that differ by a smaller share for equal: see its `STD_FUZZ_FACTOR`.
const FUZZ: f64 = 0.01;

/// Most budgets are multiples of the square of the number of relations, as GEQO's time is. Past this
/// many relations they grow only linearly, so that a huge join is still planned promptly.
const SQUARE_UP_TO: usize = 100;

/// The beam and the annealer get this many times less in the planner's usual search than when the
/// annealer is asked for by name. PostgreSQL's costing judges the best few orders afterwards, and its
/// estimates err by more than the last steps would win.
const BRIEF: usize = 3;

/// `auto` tries the exact solver on up to this many connected subsets, and gives it up after this
/// many steps, which are then wasted. Under the physical model a subset keeps several prefixes, and
/// 400 subsets admit a star of 9 relations or a chain of 27.
const EXACT_SUBSETS: usize = 400;
const EXACT_STEPS: usize = 4000;
/// Under C_out steps are cheap, and a subset needs only one prefix. This admits a star of 13.
const COUT_EXACT_SUBSETS: usize = 5000;
const COUT_EXACT_STEPS: usize = 100_000;
/// Each subset is reached by several joins. An exact search that has fewer steps than this for each
/// subset is unlikely to finish, and is not begun.
pub const STEPS_PER_SUBSET: usize = 3;

/// IKKBZ takes a step for each relation, from each first relation. This is enough to try every first
/// relation in a join of 200.
const IKKBZ_STEPS: usize = 40_000;

/// How many prefixes of each length the beam keeps. Each may be extended by every relation, so the
/// beam takes up to this many steps for each unit of the square.
const BEAM_WIDTH: usize = 12;

/// For all the annealer's replicas together. It is the largest part of a usual search.
const ANNEAL_STEPS_PER_SQUARE: usize = 20;

/// The exact search of bushy trees is for joins of fewer relations than this, which is the default
/// of `geqo_threshold`. There PostgreSQL's own search is exhaustive too, and takes far longer than
/// these steps do.
const EXACT_TREES_BELOW: usize = 12;
const EXACT_TREE_STEPS: usize = 12_000;

/// For splitting orders into bushy trees when nobody asked for one. It is small, because the result
/// is used only if it is clearly cheaper. One order may use half, so that a second gets a turn.
const BUSHY_STEPS_PER_SQUARE: usize = 3;
/// When a bushy tree is asked for, one order gets as much as the annealer, and all together get eight
/// times that. Here more effort splits more orders, but gives each no more steps.
const ASKED_SPLIT_STEPS_PER_SQUARE: usize = 20;
const ASKED_BUSHY_STEPS_PER_SQUARE: usize = 160;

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
    /// For the bushy splits of one order.
    pub split_steps: usize,
    /// For the bushy splits of all orders.
    pub bushy_steps: usize,
}

impl Budget {
    /// `known` is the objective of an order already found. Under `auto`, no part of the search may
    /// take longer than the time that it could save.
    pub fn new(model: &Model, options: &Options, known: f64) -> Self {
        let allowance = Allowance::new(model, options, known);
        let size = model.size();
        let square = size * size.min(SQUARE_UP_TO);

        let is_physical = model.cost_model() == CostModel::Postgres;
        let most_subsets = if is_physical { EXACT_SUBSETS } else { COUT_EXACT_SUBSETS };
        let most_exact_steps = if is_physical { EXACT_STEPS } else { COUT_EXACT_STEPS };
        let exact_steps = allowance.for_exact_search(most_exact_steps);

        let is_usual_search = options.solver == Solver::Auto && is_physical;
        let brevity = if is_usual_search { BRIEF } else { 1 };

        let wants_bushy = options.tree_shape == TreeShape::Bushy;
        let tree_steps = if size < EXACT_TREES_BELOW || wants_bushy {
            allowance.for_exact_search(EXACT_TREE_STEPS)
        } else {
            0
        };
        let bushy_steps;
        let split_steps;
        if wants_bushy {
            bushy_steps = options.scaled(ASKED_BUSHY_STEPS_PER_SQUARE * square);
            split_steps = ASKED_SPLIT_STEPS_PER_SQUARE * square;
        } else {
            bushy_steps = allowance.for_heuristic(BUSHY_STEPS_PER_SQUARE * square);
            split_steps = bushy_steps / 2;
        }

        Self {
            exact_subsets: options.scaled(most_subsets).min(exact_steps / STEPS_PER_SUBSET),
            exact_steps,
            roots: allowance.for_heuristic(IKKBZ_STEPS) / size,
            beam_width: options.scaled(BEAM_WIDTH / brevity).max(1),
            beam_steps: allowance.for_heuristic(BEAM_WIDTH * square / brevity),
            anneal_steps: allowance.for_heuristic(ANNEAL_STEPS_PER_SQUARE * square / brevity),
            tree_steps,
            split_steps,
            bushy_steps,
        }
    }
}

/// Cuts the steps that a solver would like down to what the possible gain is worth, and scales them
/// by the effort.
struct Allowance<'a> {
    options: &'a Options,
    worthwhile_steps: usize,
    /// No order could be enough better for PostgreSQL to prefer it.
    is_settled: bool,
}

impl<'a> Allowance<'a> {
    fn new(model: &Model, options: &'a Options, known: f64) -> Self {
        // A solver that is asked for by name runs in full.
        let gain =
            if options.solver == Solver::Auto { model.possible_gain(known) } else { f64::INFINITY };
        Self {
            options,
            worthwhile_steps: (gain * STEPS_PER_GAIN).min(UNLIMITED_STEPS) as usize,
            is_settled: gain < FUZZ * model.without_penalties(known),
        }
    }

    /// An exact search may always take `LEAST_STEPS`.
    fn for_exact_search(&self, wanted: usize) -> usize {
        let most = self.worthwhile_steps.max(LEAST_STEPS);
        self.options.scaled(wanted.min(most))
    }

    /// Any other search may do so only while the order is not settled.
    fn for_heuristic(&self, wanted: usize) -> usize {
        if self.is_settled {
            self.options.scaled(wanted.min(self.worthwhile_steps))
        } else {
            self.for_exact_search(wanted)
        }
    }
}
