//! What ANALYZE has recorded about a column or an expression.

use crate::pg::access::heap::Key;
use crate::pg::access::index::{Bound, Equality};
use crate::pg::catalog::lookups::{get_opcode, get_oprrest, getBaseType};
use crate::pg::nodes::parse::{Expr, View};
use crate::pg::nodes::planner::{Clause, Rel, Root};
use crate::pg::nodes::wrapper::only;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::has_stack_room;
use pgrx::pg_sys::{
    self, Datum, F_EQSEL, F_NEQSEL, F_SCALARGESEL, F_SCALARGTSEL, F_SCALARLESEL, F_SCALARLTSEL,
    FormData_pg_statistic, InvalidOid, Oid,
};
use std::slice::from_raw_parts;

/// The planner's `VariableStatData`. Its row is a copy, since the end of an attempt releases the cache's.
pub struct Statistics(pg_sys::VariableStatData);

impl Drop for Statistics {
    fn drop(&mut self) {
        if self.exist() {
            // SAFETY: the copy is this one's own.
            unsafe { unguarded!(heap_freetuple(self.0.statsTuple)) }
        }
    }
}

impl Statistics {
    pub fn new(root: Root, expr: Expr) -> Self {
        let mut data = pg_sys::VariableStatData::default();
        // SAFETY: the expression is live, and the row is released as in `ReleaseVariableStats`.
        unsafe {
            pg_sys::examine_variable(root.0, expr.0, 0, &mut data);
            let row = data.statsTuple;
            data.statsTuple = pg_sys::heap_copytuple(row);
            if let Some(release) = data.freefunc.filter(|_| !row.is_null()) {
                pg_sys::ffi::pg_guard_ffi_boundary(|| release(row));
            }
        }
        Self(data)
    }

    pub fn exist(&self) -> bool {
        !self.0.statsTuple.is_null()
    }

    pub fn is_unique(&self) -> bool {
        self.0.isunique
    }

    pub fn distinct(&mut self) -> f64 {
        // SAFETY: the data is as `examine_variable` left it.
        unsafe { pg_sys::get_variable_numdistinct(&mut self.0, &mut false) }
    }

    pub fn null_fraction(&self) -> f64 {
        // SAFETY: the tuple is a row of pg_statistic.
        let row =
            || unsafe { &*pg_sys::GETSTRUCT(self.0.statsTuple).cast::<FormData_pg_statistic>() };
        if self.exist() { row().stanullfrac.into() } else { 0.0 }
    }

    /// Calls `read` with the common values, if they are wanted and of this type, and their frequencies.
    fn with_common_values<T>(
        &self,
        type_id: Option<Oid>,
        read: impl FnOnce(&[Datum], &[f32]) -> T,
    ) -> T {
        let (mut slot, row) = (pg_sys::AttStatsSlot::default(), self.0.statsTuple);
        let flags =
            pg_sys::ATTSTATSSLOT_NUMBERS | type_id.map_or(0, |_| pg_sys::ATTSTATSSLOT_VALUES);
        let kind = pg_sys::STATISTIC_KIND_MCV as i32;
        // SAFETY: the slot's arrays have the lengths that it states, until it is freed.
        unsafe {
            if !self.exist()
                || !pg_sys::get_attstatsslot(&mut slot, row, kind, InvalidOid, flags as i32)
            {
                return read(&[], &[]);
            }
            let fits = type_id.is_some_and(|own| getBaseType(own) == getBaseType(slot.valuetype));
            let values =
                if fits { from_raw_parts(slot.values, slot.nvalues as usize) } else { &[] };
            let result = read(values, from_raw_parts(slot.numbers, slot.nnumbers as usize));
            pg_sys::free_attstatsslot(&mut slot);
            result
        }
    }

    /// The share of rows that have the most common value, or 0 if none stands out.
    pub fn top_frequency(&self) -> f64 {
        self.with_common_values(None, |_, frequencies| {
            frequencies.first().copied().unwrap_or(0.0).into()
        })
    }

    /// The share of rows that a value has on average if it is not a common one: `var_eq_const`.
    pub fn other_frequency(&mut self) -> f64 {
        let (distinct, nulls) = (self.distinct(), self.null_fraction());
        self.with_common_values(None, |_, frequencies| {
            let common: f64 = frequencies.iter().copied().map(f64::from).sum();
            (1.0 - common - nulls).max(0.0) / (distinct - frequencies.len() as f64).max(1.0)
        })
    }

    /// For each key that is not NULL, its frequency if it is a common value of the column.
    pub fn frequencies(&self, equality: Equality, keys: &[Key]) -> Vec<(Bound, Option<f64>)> {
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: the operator takes the column's type on its left, and a bound's value on its right.
        self.with_common_values(Some(equality.types[0]), |values, frequencies| unsafe {
            pg_sys::fmgr_info(get_opcode(equality.operator), &mut function);
            let with_frequency = |bound: Bound| {
                let (collation, value) = (equality.collation, bound.value);
                let compare =
                    |&own| pg_sys::FunctionCall2Coll(&mut function, collation, own, value);
                let place = values.iter().map(compare).position(|is_equal| is_equal.value() != 0);
                (bound, place.map(|at| frequencies[at].into()))
            };
            keys.iter().filter_map(|&key| equality.to(key)).map(with_frequency).collect()
        })
    }
}

impl Clause {
    /// The column or expression that a filter compares with fixed values, if PostgreSQL estimates it
    /// from that one's statistics and not by a rule of thumb.
    pub fn estimated_from(self) -> Option<Expr> {
        subject(self.expr())
    }
}

fn subject(filter: Expr) -> Option<Expr> {
    let estimators =
        [F_EQSEL, F_NEQSEL, F_SCALARLTSEL, F_SCALARLESEL, F_SCALARGTSEL, F_SCALARGESEL];
    let (operator, operands) = match filter.view() {
        View::Var(_) => return Some(filter),
        View::NullTest(test) => return Some(test.arg()),
        View::BooleanTest(test) => return Some(test.arg()),
        View::BoolExpr(logic) if has_stack_room() => {
            let subjects: Vec<_> = logic.args().map(subject).collect::<Option<_>>()?;
            return subjects.iter().all(|each| each.as_var().is_some()).then(|| subjects[0]);
        }
        View::OpExpr(call) => (call.opno(), call.args()),
        View::ArrayOpExpr(call) => (call.opno(), call.args()),
        _ => return None,
    };
    only(operands.filter(|operand| operand.has_columns()))
        .filter(|_| estimators.contains(&get_oprrest(operator).to_u32()))
}

impl Rel {
    /// Whether a table has grown by more than `share` since its last VACUUM or ANALYZE.
    pub fn has_grown(self, share: f64) -> bool {
        // SAFETY: the planner holds the table's lock.
        let recorded = unsafe {
            let relation = pg_sys::table_open(self.entry().table(), pg_sys::NoLock as i32);
            let pages = (*(*relation).rd_rel).relpages;
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            pages
        };
        f64::from(self.pages()) > f64::from(recorded) * (1.0 + share) + 1.0
    }
}
