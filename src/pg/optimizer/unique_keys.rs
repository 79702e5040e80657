//! What is known to identify a relation's rows.
//!
//! A *key* is a set of column numbers in which no two rows agree. A column whose value is given is
//! taken out of the keys, so a key that has become empty means that there is at most one row.

use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::nodes::planner::{Clause, Index, Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::only;
use pgrx::pg_sys::RTEKind;

impl Rel {
    /// Whether a base relation has at most one row, by a unique key or by its form. An estimate of one
    /// row is needed for that, but is not enough.
    pub fn has_one_row(self) -> bool {
        if !self.is_base() || self.rows() > 1.0 {
            return false;
        }
        match self.entry().kind() {
            RTEKind::RTE_RELATION => self.table_keys().iter().any(Vec::is_empty),
            RTEKind::RTE_SUBQUERY => self.subquery().is_some_and(Root::returns_one_row),
            RTEKind::RTE_FUNCTION => !self.entry().returns_set(),
            // The planner counts the rows of these exactly.
            RTEKind::RTE_RESULT | RTEKind::RTE_VALUES => true,
            _ => false,
        }
    }

    /// Whether constants, and equalities with the relations in `outer`, give a whole unique key of a table.
    pub fn is_found_by_key(self, outer: Relids) -> bool {
        let mut keys = self.table_keys();
        if keys.is_empty() {
            return false;
        }
        for clause in self.implied_equalities(outer).chain(self.joininfo()) {
            if clause.is_join_equality() {
                self.drop_given_columns(&mut keys, clause, outer);
            }
        }
        keys.iter().any(Vec::is_empty)
    }

    /// Takes a column of this relation out of each key, if the equality compares it with something that
    /// reads no other relations than those in `outer`.
    fn drop_given_columns(self, keys: &mut [Vec<u16>], equality: Clause, outer: Relids) {
        let Some([left, right]) = equality.operands() else {
            return;
        };
        if equality.right().is_subset_of(outer) {
            self.drop_column(keys, left);
        }
        if equality.left().is_subset_of(outer) {
            self.drop_column(keys, right);
        }
    }

    /// Takes an operand out of each key, if it is a column of this relation.
    fn drop_column(self, keys: &mut [Vec<u16>], operand: Expr) {
        if let Some(var) = operand.as_var()
            && var.is_of(self)
        {
            for key in keys {
                key.retain(|&column| column != var.number() as u16);
            }
        }
    }

    /// The keys of a table or a subquery. An empty one stands for a single row.
    pub fn unique_keys(self) -> Vec<Vec<u16>> {
        if self.has_one_row() {
            return vec![Vec::new()];
        }
        match self.subquery() {
            Some(subquery) => Vec::from_iter(subquery.query().grouping_key()),
            None => self.table_keys(),
        }
    }

    /// The unique indexes' columns, less those that the query holds constant. A table that pruning has
    /// left one partition has that one's keys.
    fn table_keys(self) -> Vec<Vec<u16>> {
        let leaf = self.only_partition().unwrap_or(self);
        let mut keys: Vec<Vec<u16>> = leaf.indexes().filter_map(Index::unique_key).collect();
        for filter in leaf.baserestrictinfo() {
            let is_equality = !filter.merge_families().is_empty();
            if is_equality {
                leaf.drop_given_columns(&mut keys, filter, Relids::EMPTY);
            }
        }
        // A partition may number its columns otherwise than its parent does.
        for column in keys.iter_mut().flatten() {
            *column = leaf.same_column(*column as i16, self) as u16;
        }
        keys
    }

    /// Whether the column is among the key columns of some index, in any position.
    pub fn has_index_on(self, column: i16) -> bool {
        let column = i32::from(column);
        self.indexes().any(|index| index.columns().contains(&column))
    }
}

impl Root {
    /// Whether this query level, which has been planned, returns at most one row.
    fn returns_one_row(self) -> bool {
        let starts_from_one_row = self.is_one_group() || self.has_one_input_row();
        if starts_from_one_row && !self.query().has_set_functions() {
            return true;
        }
        self.limit().is_some_and(|limit| limit <= 1.0)
    }

    /// Whether this query level reads one table, by a unique key, and has no grouping sets that could
    /// make several rows of that one.
    fn has_one_input_row(self) -> bool {
        let Some(input) = only(self.relations_in(self.base_relids())) else {
            return false;
        };
        self.query().grouping_sets().is_empty() && input.is_table() && input.has_one_row()
    }

    /// Whether this query level sums up all its input in one row, even if there is no input.
    pub(in crate::pg) fn is_one_group(self) -> bool {
        let query = self.query();
        let is_aggregated = query.has_aggregates() || self.has_having();
        is_aggregated && query.grouping().is_empty() && query.grouping_sets().is_empty()
    }
}

impl Query {
    /// The output columns that its DISTINCT, or else its GROUP BY, makes a key, as in
    /// `query_is_distinct_for`.
    fn grouping_key(self) -> Option<Vec<u16>> {
        let clauses = if !self.distinct().is_empty() {
            self.distinct()
        } else if self.grouping_sets().is_empty() {
            self.grouping()
        } else {
            return None;
        };
        // A set-returning function in the target list may repeat the other columns.
        if clauses.is_empty() || self.has_set_functions() {
            return None;
        }

        let mut key = Vec::new();
        for clause in clauses {
            let target = self.target(clause.reference())?;
            if target.is_junk() {
                return None;
            }
            key.push(target.number() as u16);
        }
        Some(key)
    }
}

impl Index {
    /// The numbers of its key columns, with 0 for an expression.
    fn columns(&self) -> &[i32] {
        // SAFETY: the index is live, and `indexkeys` starts with `nkeycolumns` numbers.
        unsafe {
            let index = &*self.as_ptr();
            std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize)
        }
    }

    /// The numbers of its key columns, if they are plain columns and the index keeps them unique in all
    /// rows and at all times.
    fn unique_key(self) -> Option<Vec<u16>> {
        if !self.is_unique() || !self.is_immediate() || !self.predicate().is_empty() {
            return None;
        }
        let mut key = Vec::new();
        for &column in self.columns() {
            if column <= 0 {
                return None;
            }
            key.push(column as u16);
        }
        Some(key)
    }
}
