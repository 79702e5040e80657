//! Gives the planner other counts of distinct values than its statistics have.
//!
//! While [`with_distinct`] runs, `get_relation_stats_hook` hands the planner a copy of a column's row
//! of `pg_statistic`, with another `stadistinct`. The catalog and its cache are never changed.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::scoped::{overriding, with_pushed};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, AttrNumber, HeapTuple, RangeTblEntry, VariableStatData, get_relation_stats_hook_type,
};
use std::cell::{Cell, RefCell};

/// A table's column whose statistics the planner looks up.
pub struct StatisticsLookup {
    pub table: Rel,
    pub column: i16,
    /// The rows of the relation whose column the planner estimates. That may be a subquery which reads
    /// the table.
    pub tuples: f64,
    /// `stadistinct`. A negative number is a share of the rows.
    pub stored: f64,
    /// The table has no statistics, and these are those of the one partition that is read.
    pub is_of_partition: bool,
}

/// Gives a count of distinct values for a lookup, or `None` to leave the lookup alone.
pub type DistinctRule = Box<dyn Fn(&StatisticsLookup) -> Option<f64>>;

struct ActiveRule {
    rule: DistinctRule,
    has_given_count: bool,
}

thread_local! {
    /// The rules of the calls of `with_distinct` that are under way, the innermost last.
    static RULES: RefCell<Vec<ActiveRule>> = const { RefCell::new(Vec::new()) };
    /// The hook that was set before the outermost of those calls.
    static NEXT_HOOK: Cell<get_relation_stats_hook_type> = const { Cell::new(None) };
}

/// Runs `work` under a rule. Returns its result, and whether the rule has given a count.
///
/// Calls may nest. The innermost rule that gives a count then wins.
pub fn with_distinct<T>(rule: DistinctRule, work: impl FnOnce() -> T) -> (T, bool) {
    // In a nested call the hook is already `supply_statistics`, which must not call itself.
    if RULES.with_borrow(Vec::is_empty) {
        // SAFETY: the hook is a variable of the main thread.
        NEXT_HOOK.set(unsafe { pg_sys::get_relation_stats_hook });
    }
    let hook: get_relation_stats_hook_type = Some(supply_statistics);
    // SAFETY: the hook is a static variable of the main thread.
    let _restore_hook = unsafe { overriding(&raw mut pg_sys::get_relation_stats_hook, hook) };

    let active = ActiveRule { rule, has_given_count: false };
    let (result, active) = with_pushed(&RULES, active, work);
    (result, active.has_given_count)
}

/// Asks the rules, from the innermost outwards.
fn count_for(lookup: &StatisticsLookup) -> Option<f64> {
    RULES.with_borrow_mut(|rules| {
        for active in rules.iter_mut().rev() {
            if let Some(count) = (active.rule)(lookup) {
                active.has_given_count = true;
                return Some(count);
            }
        }
        None
    })
}

/// A copy of a column's row in `pg_statistic`, or null. This is the lookup that
/// `examine_simple_variable` makes.
fn copy_stored_row(table: Rel, column: i16) -> HeapTuple {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    let oid = table.entry().table();
    let is_inherited = table.entry().has_children();
    // SAFETY: these are the cache's three keys, and the fourth is unused.
    unsafe {
        pg_sys::SearchSysCacheCopy(cache, oid.into(), column.into(), is_inherited.into(), 0.into())
    }
}

/// The `freefunc` for a row that `supply_statistics` has handed out.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn free_copy(copy: HeapTuple) {
    // SAFETY: it is the copy that `supply_statistics` has made.
    unsafe { pg_sys::heap_freetuple(copy) }
}

/// The `get_relation_stats_hook`. It returns true if it, or the hook before it, has filled in `data`.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn supply_statistics(
    root: *mut pg_sys::PlannerInfo,
    entry: *mut RangeTblEntry,
    column: AttrNumber,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: the arguments are the planner's, and live. Only a copy of a row is changed, and that is
    // either freed here or handed over together with the function that frees it.
    unsafe {
        let is_supplied = match NEXT_HOOK.get() {
            Some(next) => pg_guard_ffi_boundary(|| next(root, entry, column, data)),
            None => false,
        };

        if (*entry).rtekind != pg_sys::RTEKind::RTE_RELATION || (*data).rel.is_null() {
            return is_supplied;
        }
        let Some(table) = Root(root).relations().find(|rel| rel.entry().as_ptr() == entry) else {
            return is_supplied;
        };

        // Start from the row that the planner would otherwise get.
        let mut copy = if is_supplied {
            pg_sys::heap_copytuple((*data).statsTuple)
        } else {
            copy_stored_row(table, column)
        };
        // Autovacuum analyses partitions, but never their parent.
        let mut is_of_partition = false;
        if copy.is_null()
            && column > 0
            && let Some(partition) = table.only_partition()
        {
            copy = copy_stored_row(partition, table.same_column(column, partition));
            is_of_partition = true;
        }
        if copy.is_null() {
            return is_supplied;
        }

        let row = pg_sys::GETSTRUCT(copy).cast::<pg_sys::FormData_pg_statistic>();
        let lookup = StatisticsLookup {
            table,
            column,
            tuples: (*(*data).rel).tuples,
            stored: f64::from((*row).stadistinct),
            is_of_partition,
        };
        let Some(count) = count_for(&lookup) else {
            pg_sys::heap_freetuple(copy);
            return is_supplied;
        };
        (*row).stadistinct = count.max(1.0) as f32;

        // The copy takes the place of the other hook's row, which the planner will now never release.
        if is_supplied && let Some(release) = (*data).freefunc {
            pg_guard_ffi_boundary(|| release((*data).statsTuple));
        }
        (*data).statsTuple = copy;
        (*data).freefunc = Some(free_copy);
    }
    true
}
