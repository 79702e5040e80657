//! What is known to identify a relation's rows.

use crate::pg::nodes::{Clause, Index, Query, Rel, Relids, Root, SortKey, only};
use pgrx::pg_sys::RTEKind;

impl Root {
    /// Whether a base relation has at most one row, by a unique key or by its form.
    pub fn has_one_row(self, rel: Rel) -> bool {
        if !rel.is_base() || rel.rows() > 1.0 {
            return false;
        }
        let is_one_row = |inner: Root| {
            let has_one_source = inner.is_one_group() || inner.has_one_input_row();
            (has_one_source && !inner.query().has_set_functions())
                || inner.limit().is_some_and(|limit| limit <= 1.0)
        };
        let entry = self.entry(rel.relid());
        match entry.kind() {
            RTEKind::RTE_RELATION => self.table_keys(rel).iter().any(Vec::is_empty),
            RTEKind::RTE_SUBQUERY => rel.subquery().is_some_and(is_one_row),
            RTEKind::RTE_FUNCTION => !entry.returns_set(),
            kind => matches!(kind, RTEKind::RTE_RESULT | RTEKind::RTE_VALUES),
        }
    }

    /// Whether constants, and equalities with the relations in `outer`, give a whole unique key of a table.
    pub fn is_found_by_key(self, table: Rel, outer: Relids) -> bool {
        let mut keys = self.table_keys(table);
        if keys.is_empty() {
            return false;
        }
        let equalities = self.implied_equalities(outer, table).chain(table.joininfo());
        for clause in equalities.filter(|clause| clause.is_join_equality()) {
            let Some([left, right]) = clause.operands() else { continue };
            let own = [(left, clause.right()), (right, clause.left())]
                .into_iter()
                .filter_map(|(side, other)| side.as_var().filter(|_| other.is_subset_of(outer)));
            for column in own.filter(|var| var.relid() == table.relid()) {
                keys.iter_mut()
                    .for_each(|key| key.retain(|&number| number != column.number() as u16));
            }
        }
        keys.iter().any(Vec::is_empty)
    }

    /// Whether this query level reads one table, by a unique key, and makes no rows of its own.
    fn has_one_input_row(self) -> bool {
        let has_grouping_sets = !self.query().grouping_sets().is_empty();
        only(self.relations_in(self.base_relids())).filter(|_| !has_grouping_sets).is_some_and(
            |rel| self.entry(rel.relid()).kind() == RTEKind::RTE_RELATION && self.has_one_row(rel),
        )
    }

    /// Whether this query level sums up all its input in one row, even if there is no input.
    pub(in crate::pg) fn is_one_group(self) -> bool {
        let query = self.query();
        (query.has_aggregates() || self.has_having())
            && query.grouping().is_empty()
            && query.grouping_sets().is_empty()
    }

    /// Sets of column numbers that identify a row. An empty one stands for a single row.
    pub fn unique_keys(self, rel: Rel) -> Vec<Vec<u16>> {
        if self.has_one_row(rel) {
            return vec![Vec::new()];
        }
        match rel.subquery() {
            Some(inner) => inner.query().grouping_key().into_iter().collect(),
            None => self.table_keys(rel),
        }
    }

    /// A table that pruning has left one partition has that one's keys.
    fn table_keys(self, rel: Rel) -> Vec<Vec<u16>> {
        let Some(leaf) = self.only_partition(rel) else { return rel.index_keys() };
        let in_parent = |key: Vec<u16>| {
            key.into_iter()
                .map(|column| self.same_column(leaf, column as i16, rel) as u16)
                .collect()
        };
        leaf.index_keys().into_iter().map(in_parent).collect()
    }
}

impl Query {
    /// The output columns of its DISTINCT or GROUP BY, as in `query_is_distinct_for`.
    fn grouping_key(self) -> Option<Vec<u16>> {
        let is_grouped = self.distinct().is_empty();
        let keys = if is_grouped { self.grouping() } else { self.distinct() };
        if keys.is_empty()
            || self.has_set_functions()
            || (is_grouped && !self.grouping_sets().is_empty())
        {
            return None;
        }
        let column = |key: SortKey| self.target(key.reference()).filter(|target| !target.is_junk());
        keys.map(|key| Some(column(key)?.number() as u16)).collect()
    }
}

impl Rel {
    pub fn has_index_on(self, column: i16) -> bool {
        self.indexes().any(|index| index.columns().contains(&column.into()))
    }

    /// The unique indexes' columns, less those that the query holds constant.
    fn index_keys(self) -> Vec<Vec<u16>> {
        let fixed_column = |clause: Clause| {
            let [left, right] =
                clause.operands().filter(|_| !clause.merge_families().is_empty())?;
            match (clause.left().is_empty(), clause.right().is_empty()) {
                (false, true) => left.as_var(),
                (true, false) => right.as_var(),
                _ => None,
            }
        };
        let mut keys: Vec<_> = self.indexes().filter_map(|index| index.unique_key()).collect();
        for fixed in self.baserestrictinfo().filter_map(fixed_column) {
            keys.iter_mut().for_each(|key| key.retain(|&number| number != fixed.number() as u16));
        }
        keys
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
