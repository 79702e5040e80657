//! Gives the planner other counts of distinct values than its statistics have, through
//! `get_relation_stats_hook`.

use crate::pg::nodes::{Rel, Root};
use crate::pg::utils::overriding::Override;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, AttrNumber, RangeTblEntry, VariableStatData, get_relation_stats_hook_type,
};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// A count of distinct values to plan a column's lookups with.
#[derive(Clone, Copy)]
pub struct Distinct {
    pub rel: Rel,
    pub column: i16,
    pub values: f64,
}

/// A table's column whose statistics the planner looks up.
pub struct StatisticsLookup {
    pub table: Rel,
    pub column: i16,
    /// The relation whose column it estimates. That may be a subquery which reads the table.
    pub asked_for: Rel,
    /// `stadistinct`. A negative number is a share of the rows.
    pub stored: f64,
    /// The table has no statistics, and these are those of the one partition that is read.
    pub is_of_partition: bool,
}

type Rule = Rc<dyn Fn(&StatisticsLookup) -> Option<f64>>;

thread_local! {
    static RULES: RefCell<Vec<Rule>> = const { RefCell::new(Vec::new()) };
    static NEXT_HOOK: Cell<get_relation_stats_hook_type> = const { Cell::new(None) };
}

/// A rule holds for as long as this lives. The newest that gives a count wins.
pub struct Supplied {
    _hook: Override<get_relation_stats_hook_type>,
}

impl Supplied {
    pub fn by(rule: impl Fn(&StatisticsLookup) -> Option<f64> + 'static) -> Self {
        // SAFETY: the hook is a variable of the main thread.
        let hook =
            unsafe { Override::new(&raw mut pg_sys::get_relation_stats_hook, Some(supply as _)) };
        // Rules nest, and the hook must not call itself.
        if RULES.with_borrow(Vec::is_empty) {
            NEXT_HOOK.set(hook.before);
        }
        RULES.with_borrow_mut(|rules| rules.push(Rc::new(rule)));
        Self { _hook: hook }
    }

    pub fn for_columns(columns: &[Distinct]) -> Self {
        let columns = columns.to_vec();
        Self::by(move |lookup| {
            let is_asked = |own: &&Distinct| (own.rel, own.column) == (lookup.table, lookup.column);
            columns.iter().find(is_asked).map(|own| own.values)
        })
    }
}

impl Drop for Supplied {
    fn drop(&mut self) {
        RULES.with_borrow_mut(Vec::pop);
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn release(copy: pg_sys::HeapTuple) {
    // SAFETY: it is the copy that `supply` has made.
    unsafe { pg_sys::heap_freetuple(copy) }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn supply(
    root: *mut pg_sys::PlannerInfo,
    entry: *mut RangeTblEntry,
    column: AttrNumber,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: this is the lookup that `examine_simple_variable` makes, and only a copy is changed.
    unsafe {
        let is_supplied = NEXT_HOOK
            .get()
            .is_some_and(|next| pg_guard_ffi_boundary(|| next(root, entry, column, data)));
        let level = Root(root);
        let table = || level.relations().find(|&(relid, _)| level.entry(relid).0 == entry);
        if (*entry).rtekind != pg_sys::RTEKind::RTE_RELATION || (*data).rel.is_null() {
            return is_supplied;
        }
        let Some((_, table)) = table() else { return is_supplied };
        let stored = |table: pg_sys::Oid, column: i16, is_inherited: bool| {
            let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
            pg_sys::SearchSysCacheCopy(
                cache,
                table.into(),
                column.into(),
                is_inherited.into(),
                0.into(),
            )
        };
        let mut copy = match is_supplied {
            true => pg_sys::heap_copytuple((*data).statsTuple),
            false => stored((*entry).relid, column, (*entry).inh),
        };
        let leaf = (copy.is_null() && column > 0).then(|| level.only_partition(table)).flatten();
        if let Some(leaf) = leaf {
            copy = stored(
                level.entry(leaf.relid()).table(),
                level.same_column(table, column, leaf),
                false,
            );
        }
        if copy.is_null() {
            return is_supplied;
        }
        let distinct =
            &mut (*pg_sys::GETSTRUCT(copy).cast::<pg_sys::FormData_pg_statistic>()).stadistinct;
        let lookup = StatisticsLookup {
            table,
            column,
            asked_for: Rel((*data).rel),
            stored: f64::from(*distinct),
            is_of_partition: leaf.is_some(),
        };
        let Some(values) =
            RULES.with_borrow(|rules| rules.iter().rev().find_map(|rule| rule(&lookup)))
        else {
            pg_sys::heap_freetuple(copy);
            return is_supplied;
        };
        *distinct = values.max(1.0) as f32;
        if let Some(free) = (*data).freefunc.filter(|_| is_supplied) {
            pg_guard_ffi_boundary(|| free((*data).statsTuple));
        }
        ((*data).statsTuple, (*data).freefunc) = (copy, Some(release as _));
    }
    true
}
