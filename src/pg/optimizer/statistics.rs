//! What ANALYZE has recorded about a column or an expression.

use crate::pg::access::Bound;
use crate::pg::catalog::lookups::get_oprrest;
use crate::pg::nodes::{Clause, Expr, Rel, Root, View, only};
use crate::pg::utils::host::has_stack_room;
use pgrx::pg_sys;

/// The planner's `VariableStatData`.
pub struct Statistics(pg_sys::VariableStatData);

impl Drop for Statistics {
    fn drop(&mut self) {
        // After an error, the end of the transaction releases the tuple.
        if let Some(release) = self.0.freefunc.filter(|_| self.exist() && !std::thread::panicking())
        {
            // SAFETY: this is `ReleaseVariableStats`.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| release(self.0.statsTuple)) }
        }
    }
}

impl Statistics {
    pub fn new(root: Root, expr: Expr) -> Self {
        let mut data = pg_sys::VariableStatData::default();
        // SAFETY: the expression is live, and of this query level.
        unsafe { pg_sys::examine_variable(root.0, expr.0, 0, &mut data) };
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
        if !self.exist() {
            return 0.0;
        }
        // SAFETY: the tuple is a row of pg_statistic.
        f64::from(unsafe {
            (*pg_sys::GETSTRUCT(self.0.statsTuple).cast::<pg_sys::FormData_pg_statistic>())
                .stanullfrac
        })
    }

    /// Calls `read` with the common values, if `flags` asks for them, and their frequencies.
    fn with_common_values<T>(
        &self,
        flags: u32,
        read: impl FnOnce(&[pg_sys::Datum], &[f32]) -> T,
    ) -> T {
        let mut slot = pg_sys::AttStatsSlot::default();
        let (kind, flags) =
            (pg_sys::STATISTIC_KIND_MCV as i32, flags | pg_sys::ATTSTATSSLOT_NUMBERS);
        // SAFETY: the slot's arrays have the lengths that it states, until it is freed.
        unsafe {
            if !self.exist()
                || !pg_sys::get_attstatsslot(
                    &mut slot,
                    self.0.statsTuple,
                    kind,
                    pg_sys::InvalidOid,
                    flags as i32,
                )
            {
                return read(&[], &[]);
            }
            let values = if slot.values.is_null() {
                &[][..]
            } else {
                std::slice::from_raw_parts(slot.values, slot.nvalues as usize)
            };
            let result =
                read(values, std::slice::from_raw_parts(slot.numbers, slot.nnumbers as usize));
            pg_sys::free_attstatsslot(&mut slot);
            result
        }
    }

    /// The share of rows that have the most common value, or 0 if none stands out.
    pub fn top_frequency(&self) -> f64 {
        self.with_common_values(0, |_, frequencies| {
            frequencies.first().copied().unwrap_or(0.0).into()
        })
    }

    /// The share of rows that a value has on average if it is not a common one: `var_eq_const`.
    pub fn other_frequency(&mut self) -> f64 {
        let (distinct, nulls) = (self.distinct(), self.null_fraction());
        self.with_common_values(0, |_, frequencies| {
            let common: f64 = frequencies.iter().copied().map(f64::from).sum();
            (1.0 - common - nulls).max(0.0) / (distinct - frequencies.len() as f64).max(1.0)
        })
    }

    /// For each equality on this column, the frequency of its value if that is a common one.
    pub fn frequencies(&self, equalities: &[Bound]) -> Vec<Option<f64>> {
        let Some(first) = equalities.first() else { return Vec::new() };
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: the operator takes the column's type on its left, and the value's on its right.
        self.with_common_values(pg_sys::ATTSTATSSLOT_VALUES, |values, frequencies| unsafe {
            pg_sys::fmgr_info(pg_sys::get_opcode(first.operator), &mut function);
            let frequency = |bound: &Bound| {
                let is_equal = |&common: &pg_sys::Datum| {
                    pg_sys::FunctionCall2Coll(&mut function, bound.collation, common, bound.value)
                        .value()
                        != 0
                };
                Some(frequencies[values.iter().position(is_equal)?].into())
            };
            equalities.iter().map(frequency).collect()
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
    const ESTIMATORS: [u32; 6] = [
        pg_sys::F_EQSEL,
        pg_sys::F_NEQSEL,
        pg_sys::F_SCALARLTSEL,
        pg_sys::F_SCALARLESEL,
        pg_sys::F_SCALARGTSEL,
        pg_sys::F_SCALARGESEL,
    ];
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
    // SAFETY: the operands are live.
    let with_columns = operands.filter(|operand| unsafe { pg_sys::contain_var_clause(operand.0) });
    only(with_columns).filter(|_| ESTIMATORS.contains(&get_oprrest(operator).to_u32()))
}

impl Root {
    /// Whether a table has grown by more than `share` since its last VACUUM or ANALYZE.
    pub fn has_grown(self, table: Rel, share: f64) -> bool {
        // SAFETY: the planner holds the table's lock.
        let recorded = unsafe {
            let relation =
                pg_sys::table_open(self.entry(table.relid()).table(), pg_sys::NoLock as i32);
            let pages = (*(*relation).rd_rel).relpages;
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            pages
        };
        f64::from(table.pages()) > f64::from(recorded) * (1.0 + share) + 1.0
    }
}
