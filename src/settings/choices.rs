//! The values of the settings that are enums.
//!
//! The solvers have enums of their own, but those cannot depend on pgrx, and some of their values are
//! only for `qjoin.solve`.

use crate::pg::utils::guc::Synonyms;
use pgrx::PostgresGucEnum;
use qjoin_core::options::{CostModel, Formulation, Solver, TreeShape};

#[derive(Clone, Copy, PostgresGucEnum)]
pub enum CostModelSetting {
    #[name = c"postgres"]
    Postgres,
    #[name = c"cout"]
    Cout,
}

impl From<CostModelSetting> for CostModel {
    fn from(setting: CostModelSetting) -> Self {
        match setting {
            CostModelSetting::Postgres => Self::Postgres,
            CostModelSetting::Cout => Self::Cout,
        }
    }
}

#[derive(Clone, Copy, PostgresGucEnum)]
pub enum SolverSetting {
    #[name = c"auto"]
    Auto,
    #[name = c"exact"]
    Exact,
    #[name = c"anneal"]
    Anneal,
    #[name = c"greedy"]
    Greedy,
}

impl From<SolverSetting> for Solver {
    fn from(setting: SolverSetting) -> Self {
        match setting {
            SolverSetting::Auto => Self::Auto,
            SolverSetting::Exact => Self::Exact,
            SolverSetting::Anneal => Self::Anneal,
            SolverSetting::Greedy => Self::Greedy,
        }
    }
}

#[derive(Clone, Copy, PostgresGucEnum)]
pub enum FormulationSetting {
    #[name = c"auto"]
    Auto,
    #[name = c"precise1"]
    Precise1,
    #[name = c"precise2"]
    Precise2,
    #[name = c"heuristic"]
    Heuristic,
}

impl From<FormulationSetting> for Formulation {
    fn from(setting: FormulationSetting) -> Self {
        match setting {
            FormulationSetting::Auto => Self::Auto,
            FormulationSetting::Precise1 => Self::Precise1,
            FormulationSetting::Precise2 => Self::Precise2,
            FormulationSetting::Heuristic => Self::Heuristic,
        }
    }
}

#[derive(Clone, Copy, PostgresGucEnum)]
pub enum TreeShapeSetting {
    #[name = c"auto"]
    Auto,
    #[name = c"left_deep"]
    LeftDeep,
    #[name = c"bushy"]
    Bushy,
}

impl From<TreeShapeSetting> for TreeShape {
    fn from(setting: TreeShapeSetting) -> Self {
        match setting {
            TreeShapeSetting::Auto => Self::Auto,
            TreeShapeSetting::LeftDeep => Self::LeftDeep,
            TreeShapeSetting::Bushy => Self::Bushy,
        }
    }
}

/// Like `huge_pages`, it takes `auto` and every spelling of a boolean.
#[derive(Clone, Copy, PostgresGucEnum)]
pub enum AutoTune {
    #[name = c"auto"]
    Auto,
    #[name = c"on"]
    On,
    #[name = c"off"]
    Off,
    #[name = c"true"]
    #[hidden = true]
    True,
    #[name = c"yes"]
    #[hidden = true]
    Yes,
    #[name = c"1"]
    #[hidden = true]
    One,
    #[name = c"false"]
    #[hidden = true]
    False,
    #[name = c"no"]
    #[hidden = true]
    No,
    #[name = c"0"]
    #[hidden = true]
    Zero,
}

impl Synonyms for AutoTune {
    fn canonical(self) -> Self {
        match self {
            Self::Auto => Self::Auto,
            Self::On | Self::True | Self::Yes | Self::One => Self::On,
            Self::Off | Self::False | Self::No | Self::Zero => Self::Off,
        }
    }
}
