//! How much of a search the settings, or a pin, leave to qjoin.

use qjoin_core::{CostModel, Options, Solver};

/// Each level allows all that the one before it does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Freedom {
    /// One of the paper's cost models, polynomials or baselines is asked for. It gets PostgreSQL's
    /// estimates as they are, and its order is the only one built.
    Paper,
    /// The order is forced or pinned.
    Written,
    /// A solver, or a variation for a race, is asked for. Estimates are checked and hedged.
    Directed,
    /// qjoin also chooses how to search.
    Full,
}

impl Freedom {
    /// The freedom of a search that is neither forced nor pinned. `is_varied` says that a race has asked for a
    /// variation of the usual plan.
    pub fn of(options: &Options, cost_model: CostModel, is_varied: bool) -> Self {
        if !options.may_go_beyond_paper(cost_model) {
            Self::Paper
        } else if is_varied || options.solver != Solver::Auto {
            Self::Directed
        } else {
            Self::Full
        }
    }
}
