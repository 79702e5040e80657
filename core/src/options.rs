//! The choices that a caller makes, and their names in SQL.

use crate::error::{Error, Result};

/// An enum whose values have names that users type.
pub trait Choice: Copy + 'static {
    /// The argument or setting that takes it.
    const PARAMETER: &'static str;
    /// Every value, in the order that an error lists them.
    const ALL: &'static [Self];

    fn name(self) -> &'static str;

    /// Reads a name in any case. An error lists the names that there are.
    fn parse(text: &str) -> Result<Self> {
        for &value in Self::ALL {
            if value.name().eq_ignore_ascii_case(text.trim()) {
                return Ok(value);
            }
        }
        let names: Vec<&str> = Self::ALL.iter().map(|value| value.name()).collect();
        let problem = format!("\"{text}\" is not one of {}", names.join(", "));
        Err(Error::invalid(Self::PARAMETER, problem))
    }
}

/// What an order is judged by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CostModel {
    /// An imitation of PostgreSQL's costs, also called the physical model.
    Postgres,
    /// The paper's C_out: the sum of the sizes of all joins.
    Cout,
}

impl Choice for CostModel {
    const PARAMETER: &'static str = "cost_model";
    const ALL: &'static [Self] = &[Self::Postgres, Self::Cout];

    fn name(self) -> &'static str {
        match self {
            Self::Postgres => "postgres",
            Self::Cout => "cout",
        }
    }
}

/// How the best order is looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Solver {
    /// `Exact` if that is quick, and else `Anneal`.
    Auto,
    Exact,
    Anneal,
    Greedy,
    /// The paper's baseline: dynamic programming without cross products.
    Dp,
    /// The paper's baseline: dynamic programming with cross products.
    DpCross,
}

impl Choice for Solver {
    const PARAMETER: &'static str = "solver";
    const ALL: &'static [Self] =
        &[Self::Auto, Self::Exact, Self::Anneal, Self::Greedy, Self::Dp, Self::DpCross];

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Exact => "exact",
            Self::Anneal => "anneal",
            Self::Greedy => "greedy",
            Self::Dp => "dp",
            Self::DpCross => "dp_cross",
        }
    }
}

/// Which polynomial is solved. `docs/paper.md` describes the paper's three.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Formulation {
    /// The factored form, which never lists the terms.
    Auto,
    Precise1,
    Precise2,
    Heuristic,
}

impl Choice for Formulation {
    const PARAMETER: &'static str = "formulation";
    const ALL: &'static [Self] = &[Self::Auto, Self::Precise1, Self::Precise2, Self::Heuristic];

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Precise1 => "precise1",
            Self::Precise2 => "precise2",
            Self::Heuristic => "heuristic",
        }
    }
}

/// Whether a join may have joins on both its sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeShape {
    /// Left-deep, unless a bushy tree is clearly cheaper.
    Auto,
    LeftDeep,
    Bushy,
}

impl Choice for TreeShape {
    const PARAMETER: &'static str = "tree_shape";
    const ALL: &'static [Self] = &[Self::Auto, Self::LeftDeep, Self::Bushy];

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::LeftDeep => "left_deep",
            Self::Bushy => "bushy",
        }
    }
}

/// How a polynomial is made quadratic before it is exported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    Substitution,
    MinimumSelection,
    /// Keep the higher-order terms.
    None,
}

impl Choice for Reduction {
    const PARAMETER: &'static str = "reduction";
    const ALL: &'static [Self] = &[Self::Substitution, Self::MinimumSelection, Self::None];

    fn name(self) -> &'static str {
        match self {
            Self::Substitution => "substitution",
            Self::MinimumSelection => "minimum_selection",
            Self::None => "none",
        }
    }
}

/// The middle of the scale, so that budgets can be made up to 32 times smaller or larger.
const DEFAULT_EFFORT: u32 = 5;
pub const MAX_EFFORT: u32 = 10;

/// A wider beam comes nearer to the best order, but the heuristic's polynomial grows with it.
const DEFAULT_BEAM_WIDTH: usize = 4;
pub const MAX_BEAM_WIDTH: usize = 1000;

/// How a model is to be solved.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub solver: Solver,
    pub formulation: Formulation,
    pub tree_shape: TreeShape,
    /// How many prefixes of each length the heuristic formulation extends: the paper's n.
    pub beam_width: usize,
    /// From 0 to `MAX_EFFORT`. See `scaled`.
    pub effort: u32,
    /// The same seed gives the same result.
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
            beam_width: DEFAULT_BEAM_WIDTH,
            effort: DEFAULT_EFFORT,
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
        (budget << self.effort) >> DEFAULT_EFFORT
    }
}
