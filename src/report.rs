//! What each join search tells EXPLAIN. It travels inside the plan, so cached plans keep it.

use crate::pg::Attachment;
use serde::{Deserialize, Serialize};

/// The outermost search comes first.
#[derive(Serialize, Deserialize)]
pub struct Reports(pub Vec<Report>);

impl Attachment for Reports {
    const TAG: u8 = b'j';
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub relations: usize,
    pub milliseconds: f64,
    pub outcome: Outcome,
    pub pin: Option<i64>,
    /// Its order has won an earlier rescue or trial.
    pub is_remembered: bool,
    pub estimates: Vec<Estimate>,
    /// The names of those that have acted.
    pub hedges: String,
    /// In the server's encoding, since they may quote aliases.
    pub notes: Vec<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    /// `order` has range table indexes where EXPLAIN puts aliases. A forced order has no model.
    Ordered {
        order: String,
        model: Option<ModelReport>,
    },
    Skipped {
        reason: String,
    },
}

#[derive(Serialize, Deserialize)]
pub struct ModelReport {
    pub solver: String,
    pub formulation: String,
    pub cost_model: String,
    /// Variables and terms of an expanded formulation.
    pub polynomial: Option<(usize, usize)>,
    /// How many orders PostgreSQL's costing chose from.
    pub candidates: usize,
    /// Of the order that was used. `None` if that order lies outside the model.
    pub energy: Option<f64>,
    pub optimal: bool,
}

/// A row estimate that qjoin has changed.
#[derive(Serialize, Deserialize)]
pub struct Estimate {
    /// Range table indexes, as in `Outcome::Ordered`.
    pub relations: String,
    pub before: f64,
    pub after: f64,
    pub source: Source,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Source {
    Sample,
    Index,
    Probe,
    CommonValues,
    AntiJoin,
    NoRow,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sample => "sample",
            Self::Index => "index count",
            Self::Probe => "index probe",
            Self::CommonValues => "common values",
            Self::NoRow => "no row found",
            Self::AntiJoin => "anti join",
        }
    }
}

/// Why a plan has answered in place of the first one.
#[derive(Serialize, Deserialize)]
pub struct Rescue {
    pub winner: String,
    pub evidence: String,
    pub abandoned_ms: f64,
}

impl Attachment for Rescue {
    const TAG: u8 = b'r';
}
