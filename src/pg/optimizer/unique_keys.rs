//! What is known to identify a relation's rows.

use crate::pg::nodes::parse::{Query, SortKey};
use crate::pg::nodes::planner::{Clause, Index, Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::only;
use pgrx::pg_sys::RTEKind;

impl Rel {
    /// Whether a base relation has at most one row, by a unique key or by its form.
    pub fn has_one_row(self) -> bool {
        let is_one_row = |inner: Root| {
            let has_one_source = inner.is_one_group() || inner.has_one_input_row();
            (has_one_source && !inner.query().has_set_functions())
                || inner.limit().is_some_and(|limit| limit <= 1.0)
        };
        self.is_base()
            && self.rows() <= 1.0
            && match self.entry().kind() {
                RTEKind::RTE_RELATION => self.table_keys().iter().any(Vec::is_empty),
                RTEKind::RTE_SUBQUERY => self.subquery().is_some_and(is_one_row),
                RTEKind::RTE_FUNCTION => !self.entry().returns_set(),
                kind => matches!(kind, RTEKind::RTE_RESULT | RTEKind::RTE_VALUES),
            }
    }

    /// Whether constants, and equalities with the relations in `outer`, give a whole unique key of a table.
    pub fn is_found_by_key(self, outer: Relids) -> bool {
        let mut keys = self.table_keys();
        if keys.is_empty() {
            return false;
        }
        let all = self.implied_equalities(outer).chain(self.joininfo());
        self.drop_given_columns(&mut keys, all.filter(|own| own.is_join_equality()), outer);
        keys.iter().any(Vec::is_empty)
    }

    /// Takes from each key the columns that are equal to something that reads only `outer`.
    fn drop_given_columns(
        self,
        keys: &mut [Vec<u16>],
        equalities: impl Iterator<Item = Clause>,
        outer: Relids,
    ) {
        for clause in equalities {
            let sides =
                clause.operands().into_iter().flatten().zip([clause.right(), clause.left()]);
            let given = sides
                .filter_map(|(side, other)| side.as_var().filter(|_| other.is_subset_of(outer)));
            for column in given.filter(|var| var.is_of(self)) {
                keys.iter_mut().for_each(|key| key.retain(|&own| own != column.number() as u16));
            }
        }
    }

    /// Sets of column numbers that identify a row. An empty one stands for a single row.
    pub fn unique_keys(self) -> Vec<Vec<u16>> {
        match self.subquery() {
            _ if self.has_one_row() => vec![Vec::new()],
            Some(inner) => inner.query().grouping_key().into_iter().collect(),
            None => self.table_keys(),
        }
    }

    /// The unique indexes' columns, less those that the query holds constant. A table that pruning has
    /// left one partition has that one's keys.
    fn table_keys(self) -> Vec<Vec<u16>> {
        let leaf = self.only_partition().unwrap_or(self);
        let mut keys: Vec<_> = leaf.indexes().filter_map(Index::unique_key).collect();
        let equalities =
            leaf.baserestrictinfo().filter(|clause| !clause.merge_families().is_empty());
        leaf.drop_given_columns(&mut keys, equalities, Relids::EMPTY);
        keys.iter_mut().flatten().for_each(|own| *own = leaf.same_column(*own as i16, self) as u16);
        keys
    }

    pub fn has_index_on(self, column: i16) -> bool {
        self.indexes().any(|index| index.columns().contains(&column.into()))
    }
}

impl Root {
    /// Whether this query level reads one table, by a unique key, and makes no rows of its own.
    fn has_one_input_row(self) -> bool {
        let input = only(self.relations_in(self.base_relids()));
        self.query().grouping_sets().is_empty()
            && input.is_some_and(|rel| rel.is_table() && rel.has_one_row())
    }

    /// Whether this query level sums up all its input in one row, even if there is no input.
    pub(in crate::pg) fn is_one_group(self) -> bool {
        let query = self.query();
        (query.has_aggregates() || self.has_having())
            && query.grouping().is_empty()
            && query.grouping_sets().is_empty()
    }
}

impl Query {
    /// The output columns of its DISTINCT or GROUP BY, as in `query_is_distinct_for`.
    fn grouping_key(self) -> Option<Vec<u16>> {
        let is_grouped = self.distinct().is_empty();
        let keys = if is_grouped { self.grouping() } else { self.distinct() };
        let has_sets = is_grouped && !self.grouping_sets().is_empty();
        (!keys.is_empty() && !self.has_set_functions() && !has_sets).then_some(())?;
        let column = |key: SortKey| self.target(key.reference()).filter(|target| !target.is_junk());
        keys.map(|key| Some(column(key)?.number() as u16)).collect()
    }
}

impl Index {
    /// The key's column numbers, with 0 for an expression.
    fn columns(&self) -> &[i32] {
        // SAFETY: the index is live, and `indexkeys` starts with `nkeycolumns` numbers.
        unsafe { std::slice::from_raw_parts((*self.0).indexkeys, (*self.0).nkeycolumns as usize) }
    }

    /// The key's column numbers, if the index makes them unique in all rows.
    fn unique_key(self) -> Option<Vec<u16>> {
        (self.is_unique() && self.is_immediate() && self.predicate().is_empty()).then_some(())?;
        self.columns().iter().map(|&number| (number > 0).then_some(number as u16)).collect()
    }
}
