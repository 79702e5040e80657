//! Which tables' row estimates rest on a guess.

use crate::pg::nodes::planner::{Clause, Rel};
use crate::pg::optimizer::statistics::Statistics;

/// A table that has grown by this share may hold many values that its statistics lack.
const STALE_GROWTH: f64 = 0.02;
/// Filters on several columns are doubted if their correlation could multiply the rows by this.
const CORRELATION_WORTH_A_CHECK: f64 = 5.0;

/// The filters whose selectivity is a default or rests on statistics that lack the value, and how many times
/// their estimate the other filters allow the rows to be. `None` unless the relation is a table in doubt.
pub fn find(rel: Rel) -> Option<(Vec<Clause>, f64)> {
    if !rel.is_table() || rel.baserestrictinfo().is_empty() || rel.has_one_row() || rel.is_empty() {
        return None;
    }
    let (root, leaves) = (rel.root(), rel.leaves());
    let tuples: f64 = leaves.iter().map(|leaf| leaf.tuples()).sum();
    // A parent's own filters are estimated for each partition, from that one's statistics.
    let largest = leaves.iter().copied().max_by_key(|leaf| leaf.pages())?;
    let is_parallel_list = largest.baserestrictinfo().len() == rel.baserestrictinfo().len();
    let judged = if is_parallel_list { largest } else { rel };
    let is_stale = largest.has_grown(STALE_GROWTH);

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
    is_doubtful.then_some((guesses, most_rows.max(rel.rows()) / rel.rows()))
}
