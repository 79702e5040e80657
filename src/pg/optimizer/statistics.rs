//! What ANALYZE has recorded about a column or an expression, read as `selfuncs.c` reads it.

use crate::pg::access::heap::Key;
use crate::pg::access::index::{Bound, Equality};
use crate::pg::catalog::lookups::{get_opcode, get_oprrest, getBaseType};
use crate::pg::nodes::parse::{BoolExpr, Expr, View};
use crate::pg::nodes::planner::{Clause, Rel, Root};
use crate::pg::nodes::wrapper::{List, only};
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::has_stack_room;
use pgrx::pg_sys::{self, Datum, FormData_pg_statistic, InvalidOid, Oid};
use std::slice::from_raw_parts;

/// The selectivity functions that compare a fixed value with the statistics of the other operand.
const ESTIMATORS_BY_STATISTICS: [u32; 6] = [
    pg_sys::F_EQSEL,
    pg_sys::F_NEQSEL,
    pg_sys::F_SCALARLTSEL,
    pg_sys::F_SCALARLESEL,
    pg_sys::F_SCALARGTSEL,
    pg_sys::F_SCALARGESEL,
];

/// The statistics of one column or expression.
pub struct Statistics {
    /// Its `statsTuple` is null or a copy. The catalog cache's own row would be released when an
    /// attempt's subtransaction ends.
    data: pg_sys::VariableStatData,
}

impl Drop for Statistics {
    fn drop(&mut self) {
        if self.exist() {
            // SAFETY: the copy is this one's own.
            unsafe { unguarded!(heap_freetuple(self.data.statsTuple)) }
        }
    }
}

impl Statistics {
    /// Looks up an expression of this query level with `examine_variable`.
    pub fn new(root: Root, expr: Expr) -> Self {
        let mut data = pg_sys::VariableStatData::default();
        // SAFETY: the expression is live, the copy of a null row is null, and the row is released as
        // in `ReleaseVariableStats`.
        unsafe {
            pg_sys::examine_variable(root.as_ptr(), expr.as_ptr(), 0, &mut data);
            let row = data.statsTuple;
            data.statsTuple = pg_sys::heap_copytuple(row);
            if !row.is_null()
                && let Some(release) = data.freefunc
            {
                pg_sys::ffi::pg_guard_ffi_boundary(|| release(row));
            }
        }
        Self { data }
    }

    /// Whether there is a row of `pg_statistic` for it.
    pub fn exist(&self) -> bool {
        !self.data.statsTuple.is_null()
    }

    /// Whether a unique index, or a subquery's DISTINCT or GROUP BY, makes its values unique.
    pub fn is_unique(&self) -> bool {
        self.data.isunique
    }

    /// The number of distinct values. Without statistics, it is PostgreSQL's guess.
    pub fn distinct(&mut self) -> f64 {
        let mut is_default = false;
        // SAFETY: the data is as `examine_variable` left it, but for the copy of its row.
        unsafe { pg_sys::get_variable_numdistinct(&mut self.data, &mut is_default) }
    }

    /// The share of rows that are NULL, or 0 without statistics.
    pub fn null_fraction(&self) -> f64 {
        if !self.exist() {
            return 0.0;
        }
        // SAFETY: the tuple is a row of pg_statistic.
        let row =
            unsafe { &*pg_sys::GETSTRUCT(self.data.statsTuple).cast::<FormData_pg_statistic>() };
        f64::from(row.stanullfrac)
    }

    /// Calls `read` with the most common values and their frequencies, the most common first. Both are
    /// empty if there are none.
    ///
    /// The values themselves are only fetched if a `value_type` is given, and only passed on if they are
    /// of that type. Otherwise `read` gets the frequencies alone.
    fn with_common_values<T>(
        &self,
        value_type: Option<Oid>,
        read: impl FnOnce(&[Datum], &[f32]) -> T,
    ) -> T {
        if !self.exist() {
            return read(&[], &[]);
        }
        let row = self.data.statsTuple;
        let kind = pg_sys::STATISTIC_KIND_MCV as i32;
        let mut flags = pg_sys::ATTSTATSSLOT_NUMBERS;
        if value_type.is_some() {
            flags |= pg_sys::ATTSTATSSLOT_VALUES;
        }

        let mut slot = pg_sys::AttStatsSlot::default();
        // SAFETY: the row is live. The slot's arrays have the lengths that it states, until it is freed.
        unsafe {
            if !pg_sys::get_attstatsslot(&mut slot, row, kind, InvalidOid, flags as i32) {
                return read(&[], &[]);
            }
            let values = match value_type {
                Some(wanted) if getBaseType(wanted) == getBaseType(slot.valuetype) => {
                    from_raw_parts(slot.values, slot.nvalues as usize)
                }
                _ => &[],
            };
            let frequencies = from_raw_parts(slot.numbers, slot.nnumbers as usize);
            let result = read(values, frequencies);
            pg_sys::free_attstatsslot(&mut slot);
            result
        }
    }

    /// The share of rows that have the most common value, or 0 if none stands out.
    pub fn top_frequency(&self) -> f64 {
        self.with_common_values(None, |_, frequencies| match frequencies.first() {
            Some(&frequency) => f64::from(frequency),
            None => 0.0,
        })
    }

    /// The share of rows that have the last of the most common values, or 0 if none stands out.
    pub fn last_common_frequency(&self) -> f64 {
        self.with_common_values(None, |_, frequencies| match frequencies.last() {
            Some(&frequency) => f64::from(frequency),
            None => 0.0,
        })
    }

    /// The share of rows that a value has on average if it is not a common one, as in `var_eq_const`.
    pub fn other_frequency(&mut self) -> f64 {
        let distinct = self.distinct();
        let null_share = self.null_fraction();
        self.with_common_values(None, |_, frequencies| {
            let common_share: f64 = frequencies.iter().copied().map(f64::from).sum();
            let other_share = (1.0 - common_share - null_share).max(0.0);
            let other_values = (distinct - frequencies.len() as f64).max(1.0);
            other_share / other_values
        })
    }

    /// For each key that is not NULL, the condition `column = key`, and the key's frequency if it is a
    /// common value. These must be the statistics of the equality's column.
    pub fn frequencies(&self, equality: Equality, keys: &[Key]) -> Vec<(Bound, Option<f64>)> {
        self.with_common_values(Some(equality.column_type), |values, frequencies| {
            let mut function = pg_sys::FmgrInfo::default();
            // SAFETY: it fills the struct.
            unsafe { pg_sys::fmgr_info(get_opcode(equality.operator), &mut function) };

            let mut found = Vec::new();
            for &key in keys {
                let Some(bound) = equality.to(key) else {
                    continue;
                };
                let position = values.iter().position(|&common| {
                    let collation = equality.collation;
                    // SAFETY: the operator takes the column's type on its left, and a key on its right.
                    let is_equal = unsafe {
                        pg_sys::FunctionCall2Coll(&mut function, collation, common, bound.value)
                    };
                    is_equal.value() != 0
                });
                let frequency = position.map(|position| f64::from(frequencies[position]));
                found.push((bound, frequency));
            }
            found
        })
    }
}

impl Clause {
    /// The column or expression that a filter compares with fixed values, if PostgreSQL estimates the
    /// filter from that one's statistics and not by a rule of thumb.
    pub fn estimated_from(self) -> Option<Expr> {
        subject(self.expr())
    }
}

/// The expression whose statistics a filter is estimated from.
fn subject(filter: Expr) -> Option<Expr> {
    match filter.view() {
        View::Var(_) => Some(filter),
        View::NullTest(test) => Some(test.arg()),
        View::BooleanTest(test) => Some(test.arg()),
        View::BoolExpr(logic) if has_stack_room() => subject_of_logic(logic),
        View::OpExpr(call) => subject_of_operator(call.opno(), call.args()),
        View::ArrayOpExpr(call) => subject_of_operator(call.opno(), call.args()),
        _ => None,
    }
}

/// AND, OR or NOT counts as estimated from statistics if each of its arguments is estimated from those
/// of a plain column. The first of these columns stands for all.
fn subject_of_logic(logic: BoolExpr) -> Option<Expr> {
    let mut subjects = Vec::new();
    for argument in logic.args() {
        subjects.push(subject(argument)?);
    }
    let are_columns = subjects.iter().all(|subject| subject.as_var().is_some());
    if are_columns { Some(subjects[0]) } else { None }
}

/// The one operand that reads columns, if the operator's estimator looks at its statistics.
fn subject_of_operator(operator: Oid, operands: List<Expr>) -> Option<Expr> {
    let subject = only(operands.filter(|operand| operand.has_columns()))?;
    let estimator = get_oprrest(operator).to_u32();
    if ESTIMATORS_BY_STATISTICS.contains(&estimator) { Some(subject) } else { None }
}

impl Rel {
    /// Whether a table has grown by more than `share`, and by more than a page beyond that, since its
    /// last VACUUM or ANALYZE.
    pub fn has_grown(self, share: f64) -> bool {
        // SAFETY: the planner holds the table's lock, and the table is read while it is open.
        let recorded_pages = unsafe {
            let relation = pg_sys::table_open(self.entry().table(), pg_sys::NoLock as i32);
            let pages = (*(*relation).rd_rel).relpages;
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            pages
        };
        f64::from(self.pages()) > f64::from(recorded_pages) * (1.0 + share) + 1.0
    }
}
