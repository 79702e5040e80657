//! The choices that a caller makes, and their names in SQL.

use crate::error::{Error, Result};

/// An enum whose values have names that users type.
pub trait Choice: Copy + PartialEq + 'static {
    /// The argument or setting that takes it.
    const PARAMETER: &'static str;
    const NAMES: &'static [(&'static str, Self)];

    fn name(self) -> &'static str {
        let named = Self::NAMES.iter().find(|(_, value)| *value == self);
        named.expect("every value has a name").0
    }

    fn parse(text: &str) -> Result<Self> {
        let found = Self::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<_> = Self::NAMES.iter().map(|&(name, _)| name).collect();
            let problem = format!("\"{text}\" is not one of {}", names.join(", "));
            Error::invalid(Self::PARAMETER, problem)
        })
    }
}

macro_rules! choice {
    ($type:ident, $parameter:literal, { $($(#[$doc:meta])* $value:ident = $name:literal,)+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type { $($(#[$doc])* $value,)+ }

        impl Choice for $type {
            const PARAMETER: &'static str = $parameter;
            const NAMES: &'static [(&'static str, Self)] = &[$(($name, Self::$value),)+];
        }
    };
}

choice!(CostModel, "cost_model", {
    Postgres = "postgres",
    Cout = "cout",
});

choice!(Solver, "solver", {
    Auto = "auto",
    Exact = "exact",
    Anneal = "anneal",
    Greedy = "greedy",
    /// The paper's baseline: dynamic programming without cross products.
    Dp = "dp",
    /// The paper's baseline: dynamic programming with cross products.
    DpCross = "dp_cross",
});

choice!(Formulation, "formulation", {
    /// The factored form.
    Auto = "auto",
    Precise1 = "precise1",
    Precise2 = "precise2",
    Heuristic = "heuristic",
});

choice!(TreeShape, "tree_shape", {
    /// Left-deep, unless a bushy tree is clearly cheaper.
    Auto = "auto",
    LeftDeep = "left_deep",
    Bushy = "bushy",
});

choice!(Reduction, "reduction", {
    Substitution = "substitution",
    MinimumSelection = "minimum_selection",
    /// Keep the higher-order terms.
    None = "none",
});

pub const MAX_EFFORT: u32 = 10;
pub const MAX_BEAM_WIDTH: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub solver: Solver,
    pub formulation: Formulation,
    pub tree_shape: TreeShape,
    /// The heuristic formulation's n.
    pub beam_width: usize,
    pub effort: u32,
    pub seed: u64,
    /// The most threads. It never changes the result.
    pub workers: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            solver: Solver::Auto,
            formulation: Formulation::Auto,
            tree_shape: TreeShape::LeftDeep,
            beam_width: 4,
            effort: 5,
            seed: 0,
            workers: 1,
        }
    }
}

impl Options {
    /// Whether qjoin may use all its means. Whoever asks for one of the paper's costs, polynomials
    /// or baselines wants that answer and no other.
    pub fn may_go_beyond_paper(&self, cost_model: CostModel) -> bool {
        cost_model == CostModel::Postgres
            && self.formulation == Formulation::Auto
            && matches!(self.solver, Solver::Auto | Solver::Exact | Solver::Anneal)
    }

    /// Scales a budget that is right for the default effort. Each level doubles it.
    pub fn scaled(&self, budget: usize) -> usize {
        (budget << self.effort) >> Self::default().effort
    }
}
