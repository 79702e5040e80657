//! The rows that were counted in a table, and how the planner is brought to believe them.
//!
//! To set a relation's `rows` is not enough. PostgreSQL costs an index scan, and sizes a lookup, from the cached
//! selectivities of single filters. So those are changed until they lead to the rows that were counted.

use crate::pg::access::heap::Key;
use crate::pg::access::source::Source;
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Clause, Rel};

/// Filters are changed until they lead to within this share of the rows counted. That is far closer than a sample
/// can tell. With none, rounding alone would pass the change on to filters whose estimates are good.
const CLOSE_ENOUGH: f64 = 0.1;
/// A selectivity counts as at least this when it is scaled, since no factor could raise 0. It is less than one row
/// of any real table.
const LEAST_SELECTIVITY: f64 = 1e-12;

/// What a read has shown of the rows that pass a table's filters.
pub struct Count {
    /// Of the numbers that fit what was read, the nearest to PostgreSQL's estimate.
    pub rows: f64,
    /// The read has seen every row that could pass.
    pub is_exact: bool,
    /// The rows lie in one part of the table.
    pub is_clustered: bool,
    /// How they were counted, for EXPLAIN.
    pub source: &'static str,
    /// The guessed filters that were measured.
    pub(super) rates: Vec<Rate>,
    /// The key columns of every row that passes, if all were seen.
    pub keys: Option<Vec<Vec<Key>>>,
}

/// The share of the rows that pass a filter, of those that reach it.
pub(super) struct Rate {
    pub filter: Clause,
    pub share: f64,
}

/// A filter of a leaf: a table that holds rows, which is a partition or else the table itself.
struct LeafFilter {
    clause: Clause,
    is_guess: bool,
}

impl Count {
    /// Gives the table and each of its partitions the rows counted, and their filters selectivities that lead to
    /// those. `guesses` are the table's guessed filters. The caller must then plan its scans anew.
    pub fn apply(&self, source: &Source, guesses: &[Clause]) {
        let parent = source.rel();
        let estimated_rows = parent.rows();
        let tuples = source.tuples();
        for &leaf in source.leaves() {
            // A lower estimate keeps its shape over the partitions. A higher one had none to keep.
            let is_lower = self.rows < estimated_rows;
            let share =
                if is_lower { leaf.rows() / estimated_rows } else { leaf.tuples() / tuples };
            let rows = (self.rows * share).max(1.0);

            let filters = self.set_measured_rates(parent, leaf, guesses);
            scale_filters(leaf, filters, rows);
            leaf.resize(rows);
        }
        parent.resize(source.leaves().iter().map(|leaf| leaf.rows()).sum());
    }

    /// Gives each filter of `leaf` the rate that was measured for it on `parent`, if any. Returns all its filters.
    fn set_measured_rates(&self, parent: Rel, leaf: Rel, guesses: &[Clause]) -> Vec<LeafFilter> {
        let mut filters: Vec<_> =
            leaf.baserestrictinfo().map(|clause| LeafFilter { clause, is_guess: false }).collect();
        // A partition has copies of its parent's filters, in the same order. If it has more or fewer, there is no
        // telling which is which.
        if filters.len() != parent.baserestrictinfo().len() {
            return filters;
        }
        for (filter, original) in filters.iter_mut().zip(parent.baserestrictinfo()) {
            filter.is_guess = guesses.contains(&original);
            if let Some(rate) = self.rates.iter().find(|rate| rate.filter == original) {
                filter.clause.set_selectivity(rate.share);
            }
        }
        filters
    }
}

/// Scales the selectivities of a leaf's `filters`, one after another, until together they lead to `rows`. One may
/// not be enough, since no selectivity can pass 1.
///
/// The change falls on the guesses, then on the filters that no index can use, and among equals on the weakest. An
/// index scan reads what its own filter keeps, whatever the others do, so that filter's estimate should stay.
fn scale_filters(leaf: Rel, mut filters: Vec<LeafFilter>, rows: f64) {
    let root = leaf.root();
    let selectivity = |filter: &LeafFilter| root.filter_selectivity([filter.clause]);
    // The second sort is stable, so the first breaks its ties.
    filters.sort_by(|a, b| selectivity(b).total_cmp(&selectivity(a)));
    filters.sort_by_key(|filter| (!filter.is_guess, is_indexed(leaf, filter.clause)));

    for filter in &filters {
        let rows_now = leaf.tuples() * root.filter_selectivity(leaf.baserestrictinfo());
        if (rows_now - rows).abs() < CLOSE_ENOUGH * rows {
            break;
        }
        let selectivity_now = selectivity(filter).max(LEAST_SELECTIVITY);
        let scaled = selectivity_now * rows / rows_now.max(LEAST_SELECTIVITY * leaf.tuples());
        filter.clause.set_selectivity(scaled);
    }
}

/// Whether a filter compares a column of `leaf` that has an index.
fn is_indexed(leaf: Rel, filter: Clause) -> bool {
    let column = filter.estimated_from().and_then(Expr::as_var);
    column.is_some_and(|column| leaf.has_index_on(column.number()))
}
