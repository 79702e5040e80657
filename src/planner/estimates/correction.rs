//! An estimate that qjoin has changed.

use crate::pg::nodes::parse::EntryId;
use crate::pg::nodes::planner::Rel;
use qjoin_core::sample::TOLERATED_ERROR;

#[derive(Clone, PartialEq)]
pub struct Correction {
    /// One relation, or two for their join.
    pub relations: Vec<EntryId>,
    pub before: f64,
    pub after: f64,
    /// What has shown it, for EXPLAIN.
    pub source: &'static str,
    /// The rows lie in one part of their table.
    pub is_clustered: bool,
}

impl Correction {
    pub fn new(rels: &[Rel], before: f64, after: f64, source: &'static str) -> Self {
        let relations = rels.iter().map(|rel| rel.entry().id()).collect();
        let [before, after] = [before, after].map(|rows| rows.max(1.0));
        Self { relations, before, after, source, is_clustered: false }
    }
}

pub fn is_far_off(estimate: f64, found: f64) -> bool {
    let (estimate, found) = (estimate.max(1.0), found.max(1.0));
    estimate.max(found) >= TOLERATED_ERROR * estimate.min(found)
}
