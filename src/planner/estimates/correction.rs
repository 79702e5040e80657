//! An estimate that qjoin has changed.

use crate::pg::nodes::parse::EntryId;
use crate::pg::nodes::planner::Rel;
use qjoin_core::sample::TOLERATED_ERROR;

/// The record of a change, for EXPLAIN and for the hedges. Making one changes nothing in the planner.
#[derive(Clone, PartialEq)]
pub struct Correction {
    /// One relation, or two for their join.
    pub relations: Vec<EntryId>,
    /// The rows that PostgreSQL had estimated.
    pub before: f64,
    /// The rows that qjoin expects.
    pub after: f64,
    /// What has shown it, for EXPLAIN.
    pub source: &'static str,
    /// The rows lie in one part of their table.
    pub is_clustered: bool,
    /// Each of the relations, and its own estimate with which `after` holds.
    basis: Vec<(Rel, f64)>,
}

impl Correction {
    /// Both counts are raised to one row, as PostgreSQL's estimates are.
    pub fn new(rels: &[Rel], before: f64, after: f64, source: &'static str) -> Self {
        Self {
            relations: rels.iter().map(|rel| rel.entry().id()).collect(),
            before: before.max(1.0),
            after: after.max(1.0),
            source,
            is_clustered: false,
            basis: rels.iter().map(|&rel| (rel, rel.rows())).collect(),
        }
    }

    /// Notes that the planner has now been given the correction, which may have changed its relations' estimates.
    pub fn mark_applied(&mut self) {
        for (rel, rows) in &mut self.basis {
            *rows = rel.rows();
        }
    }

    /// Whether the plan was made with this correction. It was not if something has since replaced the estimate of
    /// one of its relations, as the rows that a run has observed do. The planner's memory must still be there.
    pub fn still_holds(&self) -> bool {
        self.basis.iter().all(|&(rel, rows)| rel.rows() == rows)
    }
}

/// Whether an estimate is so far from the rows found, in either direction, that it should be corrected. Less than
/// one row counts as one.
pub fn is_far_off(estimate: f64, found: f64) -> bool {
    let estimate = estimate.max(1.0);
    let found = found.max(1.0);
    estimate.max(found) >= TOLERATED_ERROR * estimate.min(found)
}
