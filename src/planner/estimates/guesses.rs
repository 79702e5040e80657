//! Which tables' row estimates rest on a guess.

use crate::pg::optimizer::statistics::Statistics;
use crate::pg::{Clause, Rel, Root};
use pgrx::pg_sys::RTEKind;

/// A table that has grown by this share may hold many values that its statistics lack.
const STALE_GROWTH: f64 = 0.02;
/// Filters on several columns are doubted if their correlation could multiply the rows by this.
const CORRELATION_WORTH_A_CHECK: f64 = 5.0;

pub struct GuessedRows {
    /// The filters whose selectivity is a default, or rests on statistics that lack the value.
    pub guesses: Vec<Clause>,
    /// The most rows that the other filters allow.
    pub most_rows: f64,
}

/// `None` if the relation is no table, or its statistics cover its filters.
pub fn find(root: Root, rel: Rel) -> Option<GuessedRows> {
    let is_table = rel.is_base() && root.entry(rel.relid()).kind() == RTEKind::RTE_RELATION;
    if !is_table || rel.baserestrictinfo().is_empty() || root.has_one_row(rel) || rel.is_empty() {
        return None;
    }
    let leaves = root.leaves(rel);
    let tuples: f64 = leaves.iter().map(|leaf| leaf.tuples()).sum();
    // A parent's own filters are estimated for each partition, from that one's statistics.
    let largest = leaves.iter().copied().max_by_key(|leaf| leaf.pages())?;
    let is_parallel_list = largest.baserestrictinfo().len() == rel.baserestrictinfo().len();
    let judged = if is_parallel_list { largest } else { rel };
    let is_stale = root.has_grown(largest, STALE_GROWTH);

    let mut guesses = Vec::new();
    // The other filters, by the column that they read.
    let mut known: Vec<(Option<i16>, Vec<Clause>)> = Vec::new();
    for (own, filter) in rel.baserestrictinfo().zip(judged.baserestrictinfo()) {
        if filter.is_pseudoconstant() {
            continue;
        }
        let subject =
            filter.estimated_from().filter(|&subject| Statistics::new(root, subject).exist());
        let is_unheard_of = || root.filter_selectivity([filter]) * largest.tuples() < 0.5;
        match subject {
            Some(subject) if !is_stale && !is_unheard_of() => {
                let column = subject.as_var().map(|var| var.number());
                match known.iter_mut().find(|(other, _)| *other == column) {
                    Some((_, filters)) => filters.push(filter),
                    None => known.push((column, vec![filter])),
                }
            }
            _ => guesses.push(own),
        }
    }
    if guesses.is_empty() && known.len() < 2 {
        return None;
    }

    let shares = known.into_iter().map(|(_, filters)| root.filter_selectivity(filters));
    let most_rows = tuples * shares.fold(1.0, f64::min);
    let is_doubtful = !guesses.is_empty() || most_rows > CORRELATION_WORTH_A_CHECK * rel.rows();
    is_doubtful.then_some(GuessedRows { guesses, most_rows: most_rows.max(rel.rows()) })
}
