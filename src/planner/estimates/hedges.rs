//! Replaces estimates that cannot be checked, and that are often far too low, by safer ones.

use super::correction::{Correction, is_far_off};
use crate::pg::nodes::{Clause, Rel, Root, SpecialJoin};
use crate::pg::statistics::Statistics;
use crate::report::Source;
use pgrx::pg_sys::RTEKind;
use qjoin_core::graph::JoinKind;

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

/// Estimates `LEFT JOIN ... WHERE column IS NULL` as the anti join that it nearly is. PostgreSQL
/// counts only the NULLs that the column has in its table.
pub fn null_tests(root: Root, rels: &[Rel]) -> Vec<Correction> {
    let mut corrections = Vec::new();
    for join in root.special_joins().filter(|join| join.kind() == JoinKind::Left) {
        let right_side = || {
            rels.iter()
                .copied()
                .filter(|rel| rel.is_base() && rel.relids().overlaps(join.least_right()))
        };
        for rel in right_side() {
            for test in rel.join_clauses().filter(|clause| clause.is_pushed_down()) {
                let Some(column) = test
                    .tested_for_null()
                    .filter(|column| column.as_var().is_some_and(|var| var.relid == rel.relid()))
                else {
                    continue;
                };
                let nulls = Statistics::new(root, column).null_fraction();
                let share = nulls
                    + (1.0 - nulls)
                        * unmatched_share(root, join, &right_side().collect::<Vec<_>>());
                test.set_selectivity(share);
                test.set_outer_selectivity(share);

                let left = rels
                    .iter()
                    .filter(|left| left.is_base() && left.relids().overlaps(join.left()));
                if let Some(&left) = left.max_by(|a, b| a.rows().total_cmp(&b.rows())) {
                    let (before, after) = (left.rows() * nulls, left.rows() * share);
                    if is_far_off(before, after) {
                        corrections.push(Correction::new(
                            root,
                            &[left, rel],
                            before,
                            after,
                            Source::AntiJoin,
                        ));
                    }
                }
            }
        }
    }
    corrections
}

/// The share of a left join's rows that have no match.
fn unmatched_share(root: Root, join: SpecialJoin, right_side: &[Rel]) -> f64 {
    /// For a sub-join, whose size is not known yet, and as a floor: whoever asks expects some.
    const SOME: f64 = 0.1;
    /// The floor where every row should have its one match: whoever looks for orphans expects few.
    const HARDLY_ANY: f64 = 0.001;
    let is_own =
        |clause: &Clause| !clause.is_pushed_down() && clause.mentioned().overlaps(join.left());
    let mut conditions: Vec<_> =
        right_side.iter().flat_map(|rel| rel.join_clauses()).filter(is_own).collect();
    conditions.dedup_by_key(|clause| clause.identity());
    let matches_per_row = |rel: Rel| root.selectivity(&conditions, [join.left(), rel.relids()]);

    if let [condition] = conditions[..]
        && let Some(&table) = right_side.iter().find(|&&rel| is_on_key(root, condition, rel))
    {
        let kept = right_side.iter().map(|rel| rel.rows() / rel.tuples().max(rel.rows()));
        let matches = matches_per_row(table) * table.tuples() * kept.product::<f64>();
        return (1.0 - matches).max(HARDLY_ANY);
    }
    let &[rel] = right_side else { return SOME };
    let matches = matches_per_row(rel) * rel.rows();
    // Matches that fall at random miss this share of the rows.
    ((-matches).exp() / matches.max(1.0)).max(SOME / matches.max(1.0))
}

/// Whether the condition equates a unique column of `rel`.
fn is_on_key(root: Root, condition: Clause, rel: Rel) -> bool {
    let mut operands = condition.operands().into_iter().flatten();
    let column =
        operands.find(|operand| operand.as_var().is_some_and(|var| var.relid == rel.relid()));
    condition.is_join_equality()
        && column.is_some_and(|column| Statistics::new(root, column).is_unique())
}
