//! How much work each solver may do. Work is counted in steps, never in time, so plans repeat.
//! One step prices one join.

use crate::model::Model;
use crate::options::{CostModel, Options};

const BEAM_WIDTH: usize = 12;

pub struct Budget {
    /// `auto` tries the exact solver up to this many connected subsets.
    pub exact_subsets: usize,
    pub exact_steps: usize,
    /// How many first relations IKKBZ tries.
    pub roots: usize,
    pub beam_width: usize,
    pub beam_steps: usize,
    pub anneal_steps: usize,
    /// For the bushy splits of one order, and of all orders.
    pub split_steps: usize,
    pub bushy_steps: usize,
}

impl Budget {
    pub fn new(model: &Model, options: &Options) -> Self {
        let size = model.size();
        // GEQO's time grows with the square of the size too.
        let square = size * size.min(100);
        // Steps under C_out are cheap, and a subset needs only one prefix.
        let (subsets, steps) =
            if model.cost_model() == CostModel::Cout { (5000, 100_000) } else { (400, 4000) };
        Self {
            exact_subsets: options.scaled(subsets),
            exact_steps: options.scaled(steps),
            roots: options.scaled(40_000) / size,
            beam_width: options.scaled(BEAM_WIDTH).max(1),
            beam_steps: options.scaled(BEAM_WIDTH * square),
            anneal_steps: options.scaled(20 * square),
            split_steps: 20 * square,
            bushy_steps: options.scaled(160 * square),
        }
    }
}
