//! Which tables' row estimates rest on a guess.
//!
//! PostgreSQL guesses where a filter has no statistics, or where those lack the value that is asked for. It also
//! guesses that filters on different columns are independent.

use crate::pg::nodes::planner::{Clause, Rel};
use crate::pg::optimizer::statistics::Statistics;

/// The statistics of a table that has grown by more than this share are not trusted. New rows tend to have new
/// values, which are often the ones asked for. So the share is well below the tenth at which autovacuum analyzes
/// by default. With none, every table that is written to would always be in doubt.
const STALE_GROWTH: f64 = 0.02;
/// Filters on several columns are doubted if their correlation could multiply the rows by more than this. It is
/// somewhat above `TOLERATED_ERROR`, below which a check could correct nothing, because columns are seldom fully
/// correlated. A much higher value would let errors pass that change a plan.
const CORRELATION_WORTH_A_CHECK: f64 = 5.0;
/// A filter that is estimated to keep fewer rows than this, which rounds to none, asks for a value that the
/// statistics have not seen.
const UNHEARD_OF_ROWS: f64 = 0.5;

/// Why a table's estimate is in doubt.
pub struct Doubt {
    /// The filters whose selectivity is a default, or rests on statistics that may lack the value. There are none
    /// if only a correlation is feared.
    pub guesses: Vec<Clause>,
    /// How many times their estimate the other filters allow the rows to be.
    pub excess: f64,
}

/// The filters on one column whose estimates are trusted.
struct TrustedFilters {
    /// The column's number. All expressions with statistics of their own share `None`.
    column: Option<i16>,
    filters: Vec<Clause>,
}

/// Judges the estimate of a base relation from its statistics alone. `None` unless it is a table in doubt.
pub fn find(rel: Rel) -> Option<Doubt> {
    if !rel.is_table() || rel.baserestrictinfo().is_empty() || rel.has_one_row() || rel.is_empty() {
        return None;
    }
    let root = rel.root();
    let leaves = rel.leaves();
    let tuples: f64 = leaves.iter().map(|leaf| leaf.tuples()).sum();

    // A parent's filters are estimated for each partition, from that one's statistics. So the copies that the
    // largest partition has are judged, if they pair up with the parent's.
    let largest = leaves.iter().copied().max_by_key(|leaf| leaf.pages())?;
    let filters_pair_up = largest.baserestrictinfo().len() == rel.baserestrictinfo().len();
    let judged = if filters_pair_up { largest } else { rel };
    let is_stale = largest.has_grown(STALE_GROWTH);

    let mut guesses = Vec::new();
    let mut trusted = Vec::new();
    for (original, filter) in rel.baserestrictinfo().zip(judged.baserestrictinfo()) {
        if filter.is_pseudoconstant() {
            continue;
        }
        let Some(subject) = filter.estimated_from() else {
            guesses.push(original);
            continue;
        };
        let has_statistics = Statistics::new(root, subject).exist();
        let is_guess = !has_statistics
            || is_stale
            || root.filter_selectivity([filter]) * largest.tuples() < UNHEARD_OF_ROWS;
        if is_guess {
            guesses.push(original);
        } else {
            let column = subject.as_var().map(|var| var.number());
            add_trusted(&mut trusted, column, filter);
        }
    }
    if guesses.is_empty() && trusted.len() < 2 {
        return None;
    }

    // At worst the guesses keep every row, and the most selective column implies all the others.
    let mut least_selectivity = 1.0;
    for on_column in trusted {
        least_selectivity = f64::min(least_selectivity, root.filter_selectivity(on_column.filters));
    }
    let most_rows = tuples * least_selectivity;
    let fears_correlation = most_rows > CORRELATION_WORTH_A_CHECK * rel.rows();
    if guesses.is_empty() && !fears_correlation {
        return None;
    }
    let excess = most_rows.max(rel.rows()) / rel.rows();
    Some(Doubt { guesses, excess })
}

/// Adds a filter to those on its column.
fn add_trusted(trusted: &mut Vec<TrustedFilters>, column: Option<i16>, filter: Clause) {
    match trusted.iter_mut().find(|on_column| on_column.column == column) {
        Some(on_column) => on_column.filters.push(filter),
        None => trusted.push(TrustedFilters { column, filters: vec![filter] }),
    }
}
