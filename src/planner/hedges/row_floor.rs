//! Replaces estimates that cannot be checked, and that are often far too low, by safer ones.

use crate::pg::nodes::{Rel, Root};
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::report::Source;
use pgrx::pg_sys::RTEKind;

/// A guess is never believed to be smaller.
const LEAST_GUESS: f64 = 10.0;

/// Raises the estimate of a relation that may have up to `most_rows`.
pub fn raise(root: Root, rel: Rel, most_rows: f64) -> Option<Correction> {
    let (before, after) = (rel.rows(), most_rows.min(LEAST_GUESS));
    if after <= before || !is_far_off(before, after) {
        return None;
    }
    rel.set_rows(after);
    Some(Correction::new(root, &[rel], before, after, Source::Hedge))
}

/// Hedges a CTE, a subquery or a function. One that is run for each outer row multiplies the
/// outer side's estimate, and so is left alone.
pub fn derived_table(root: Root, rel: Rel) -> Option<Correction> {
    if !rel.is_base() || rel.rows() >= LEAST_GUESS || !rel.lateral().is_empty() || rel.is_empty() {
        return None;
    }
    let entry = root.entry(rel.relid());
    let is_guess = match entry.kind() {
        RTEKind::RTE_CTE | RTEKind::RTE_SUBQUERY => !root.has_one_row(rel),
        RTEKind::RTE_FUNCTION => entry.returns_set(),
        _ => false,
    };
    let limit = rel.subquery().and_then(Root::limit).unwrap_or(f64::INFINITY);
    is_guess.then(|| raise(root, rel, limit)).flatten()
}
