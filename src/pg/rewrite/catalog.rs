//! What a rewrite may rely on in a table, an operator or a collation.

use crate::pg::nodes::parse::RangeEntry;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::rewrite::snapshot::predates_all_snapshots;
use crate::pg::version::{attribute, has_valid_not_null, has_virtual_columns};
use pgrx::pg_sys::{self, InvalidOid, Oid, RTEKind, Relation, SysCacheIdentifier};
use std::ffi::c_int;
use std::ptr::null_mut;

/// A table's column, or its `ctid`.
#[derive(Clone, Copy)]
pub struct Column {
    pub number: i16,
    pub type_id: Oid,
    pub type_modifier: i32,
    pub collation: Oid,
}

impl Column {
    /// A row's place in its table. It is never NULL.
    pub const CTID: Self = Self {
        number: pg_sys::SelfItemPointerAttributeNumber as i16,
        type_id: pg_sys::TIDOID,
        type_modifier: -1,
        collation: InvalidOid,
    };
}

impl RangeEntry {
    /// Whether it is a table or a materialized view, all of whose columns are stored, read in full.
    pub fn is_stored_table(self) -> bool {
        let kinds =
            [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_PARTITIONED_TABLE, pg_sys::RELKIND_MATVIEW];
        self.kind() == RTEKind::RTE_RELATION
            && kinds.contains(&(self.relkind() as u8))
            && self.sample().is_none()
            // SAFETY: the table is open.
            && self.with_table(|table| unsafe { (*(*table).rd_rel).relispopulated && !has_virtual_columns((*table).rd_att) })
    }

    /// Whether the entry reads one table alone. Only then does `ctid` tell its rows apart, and only then are
    /// its constraints relied on: a child need not have them, and a partition may have got them only just now.
    pub fn is_single_table(self) -> bool {
        if !self.is_stored_table() || self.relkind() as u8 == pg_sys::RELKIND_PARTITIONED_TABLE {
            return false;
        }
        // SAFETY: the table is open.
        let is_parent = self.with_table(|table| unsafe { (*(*table).rd_rel).relhassubclass });
        !(is_parent && self.has_children())
    }

    /// Whether a valid constraint keeps NULL out of this column in every row that the entry reads.
    pub fn is_not_null(self, number: i16) -> bool {
        if number <= 0 || !self.is_single_table() {
            return false;
        }
        // SAFETY: the table is open, and the number is that of one of its columns.
        let is_declared = self.with_table(|table| unsafe {
            let row = (*table).rd_att;
            i32::from(number) <= (*row).natts && has_valid_not_null(row, number as usize - 1)
        });
        is_declared && is_old_column(self.table(), number)
    }

    /// The primary key, if it is older than the rows' snapshot. It is never NULL, and compares by its types'
    /// default equality. It is unique only where [`super::snapshot::sees_each_key_once`] says so.
    pub fn primary_key(self) -> Option<Vec<Column>> {
        if !self.is_single_table() {
            return None;
        }
        // SAFETY: the table is open, and a key's numbers are those of its columns.
        self.with_table(|table| unsafe {
            let mut indexes = List::<Oid>::wrap(pg_sys::RelationGetIndexList(table));
            let column = |number: i16| {
                let stored = attribute((*table).rd_att, number as usize - 1);
                Column {
                    number,
                    type_id: stored.atttypid,
                    type_modifier: stored.atttypmod,
                    collation: stored.attcollation,
                }
            };
            Some(indexes.find_map(primary_key_of)?.into_iter().map(column).collect())
        })
    }

    /// The entry must be of a relation. The parser or the plan cache has locked that.
    fn with_table<T>(self, read: impl FnOnce(Relation) -> T) -> T {
        // SAFETY: the relation stays open while it is read. After an error, a rollback closes it.
        unsafe {
            let table = pg_sys::relation_open(self.table(), pg_sys::NoLock as i32);
            let result = read(table);
            pg_sys::relation_close(table, pg_sys::NoLock as i32);
            result
        }
    }
}

/// Whether a column's definition, of which NOT NULL is a part, is older than any snapshot.
fn is_old_column(table: Oid, number: i16) -> bool {
    // SAFETY: the row is held while it is read.
    unsafe {
        let cache = SysCacheIdentifier::ATTNUM as c_int;
        let row = pg_sys::SearchSysCache2(cache, table.into(), number.into());
        if row.is_null() {
            return false;
        }
        let is_old = predates_all_snapshots(row);
        pg_sys::ReleaseSysCache(row);
        is_old
    }
}

/// The column numbers of an index, if it is an old primary key that is checked at once, by equality.
fn primary_key_of(index: Oid) -> Option<Vec<i16>> {
    // SAFETY: the row is held while it is read, and `indkey` begins with `indnkeyatts` numbers.
    unsafe {
        let row = pg_sys::SearchSysCache1(SysCacheIdentifier::INDEXRELID as c_int, index.into());
        if row.is_null() {
            return None;
        }
        let facts = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_index>(row);
        let is_key = facts.indisprimary
            && facts.indisvalid
            && facts.indimmediate
            && !facts.indisexclusion
            && predates_all_snapshots(row);
        let numbers = facts.indkey.values.as_slice(facts.indnkeyatts as usize).to_vec();
        pg_sys::ReleaseSysCache(row);
        is_key.then_some(numbers)
    }
}

/// The operators by which DISTINCT and UNION treat a type. One that it lacks is `InvalidOid`.
pub struct DefaultOperators {
    pub less: Oid,
    pub equal: Oid,
    pub is_hashable: bool,
}

pub fn default_operators(type_id: Oid) -> DefaultOperators {
    let mut found = DefaultOperators { less: InvalidOid, equal: InvalidOid, is_hashable: false };
    // SAFETY: it fills the fields, and raises no error since no operator is demanded.
    unsafe {
        pg_sys::get_sort_group_operators(
            type_id,
            false,
            false,
            false,
            &mut found.less,
            &mut found.equal,
            null_mut(),
            &mut found.is_hashable,
        );
    }
    found
}

/// The types for which an operator is declared, left and right.
pub fn operand_types(operator: Oid) -> [Oid; 2] {
    let mut left = InvalidOid;
    let mut right = InvalidOid;
    // SAFETY: it fills the two variables.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    [left, right]
}

/// Whether an operator is a strict equality of both a B-tree and a hash operator family. Such an
/// operator is true or false for any two values that are not NULL.
pub fn is_join_equality(operator: Oid) -> bool {
    let [left_type, _] = operand_types(operator);
    // SAFETY: these take no pointer.
    unsafe {
        pg_sys::op_strict(operator)
            && pg_sys::op_mergejoinable(operator, left_type)
            && pg_sys::op_hashjoinable(operator, left_type)
    }
}

/// Whether two equalities agree on which values are the same.
pub fn equalities_agree(one: Oid, other: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::equality_ops_are_compatible(one, other) }
}

/// The operator that gives the opposite answer, if there is one.
pub fn negator(operator: Oid) -> Option<Oid> {
    // SAFETY: it takes no pointer.
    let negator = unsafe { pg_sys::get_negator(operator) };
    (negator != InvalidOid).then_some(negator)
}

/// Whether a function promises to raise no error that depends on its arguments.
pub fn is_leakproof(function: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_func_leakproof(function) }
}

/// Whether a function's result depends on its arguments alone.
pub fn is_immutable(function: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_IMMUTABLE }
}

pub fn is_collatable(type_id: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::type_is_collatable(type_id) }
}

/// Whether strings are equal under a collation only if their bytes are. True for `InvalidOid`.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: it takes no pointer.
    collation == InvalidOid || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}
