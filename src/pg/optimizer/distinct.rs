//! Gives the planner other counts of distinct values than its statistics have, through
//! `get_relation_stats_hook`.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::scoped::{overriding, with_pushed};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, AttrNumber, RangeTblEntry, VariableStatData, get_relation_stats_hook_type,
};
use std::cell::{Cell, RefCell};

/// A table's column whose statistics the planner looks up.
pub struct StatisticsLookup {
    pub table: Rel,
    pub column: i16,
    /// Of the relation whose column it estimates. That may be a subquery which reads the table.
    pub tuples: f64,
    /// `stadistinct`. A negative number is a share of the rows.
    pub stored: f64,
    /// The table has no statistics, and these are those of the one partition that is read.
    pub is_of_partition: bool,
}

/// It may give a count of distinct values for a lookup.
pub type DistinctRule = Box<dyn Fn(&StatisticsLookup) -> Option<f64>>;

thread_local! {
    /// Each with whether it has given a count.
    static RULES: RefCell<Vec<(DistinctRule, bool)>> = const { RefCell::new(Vec::new()) };
    static NEXT_HOOK: Cell<get_relation_stats_hook_type> = const { Cell::new(None) };
}

/// Runs `work` under a rule, and says whether that has given a count. The newest that gives one wins.
pub fn with_distinct<T>(rule: DistinctRule, work: impl FnOnce() -> T) -> (T, bool) {
    let hook = &raw mut pg_sys::get_relation_stats_hook;
    // SAFETY: the hook is a variable of the main thread.
    let (before, _hook) = unsafe { (*hook, overriding(hook, Some(supply as _))) };
    // Rules nest, and the hook must not call itself.
    if RULES.with_borrow(Vec::is_empty) {
        NEXT_HOOK.set(before);
    }
    let (result, (_, has_acted)) = with_pushed(&RULES, (rule, false), work);
    (result, has_acted)
}

fn count_for(lookup: &StatisticsLookup) -> Option<f64> {
    let apply =
        |(rule, has_acted): &mut (DistinctRule, bool)| rule(lookup).inspect(|_| *has_acted = true);
    RULES.with_borrow_mut(|rules| rules.iter_mut().rev().find_map(apply))
}

/// A copy of a column's row in `pg_statistic`, or null.
fn stored(table: Rel, column: i16) -> pg_sys::HeapTuple {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    let (oid, is_inherited) = (table.entry().table().into(), table.entry().has_children().into());
    // SAFETY: these are the cache's keys.
    unsafe { pg_sys::SearchSysCacheCopy(cache, oid, column.into(), is_inherited, 0.into()) }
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
        let is_table = (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION && !(*data).rel.is_null();
        let table = level.relations().find(|rel| is_table && rel.entry().0 == entry);
        let Some(table) = table else { return is_supplied };
        let supplied = is_supplied.then(|| pg_sys::heap_copytuple((*data).statsTuple));
        let mut copy = supplied.unwrap_or_else(|| stored(table, column));
        let leaf = (copy.is_null() && column > 0).then(|| table.only_partition()).flatten();
        if let Some(leaf) = leaf {
            copy = stored(leaf, table.same_column(column, leaf));
        }
        if copy.is_null() {
            return is_supplied;
        }
        let distinct =
            &mut (*pg_sys::GETSTRUCT(copy).cast::<pg_sys::FormData_pg_statistic>()).stadistinct;
        let (tuples, stored, is_of_partition) =
            ((*(*data).rel).tuples, f64::from(*distinct), leaf.is_some());
        let lookup = StatisticsLookup { table, column, tuples, stored, is_of_partition };
        let Some(values) = count_for(&lookup) else {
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
