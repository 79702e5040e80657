//! One execution of a plan, and the other plans that could stand in for that one.

use crate::pg::executor::trial::in_scratch_memory;
use crate::pg::nodes::carrier::PlanSource;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::node;
use pgrx::pg_sys;
use std::ffi::CStr;
use std::ptr::null_mut;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

node! {
    Execution(QueryDesc) {
        plan: Statement = plannedstmt,
    }
}

impl Execution {
    /// It may hold other statements too.
    pub fn source_text<'a>(self) -> &'a CStr {
        // SAFETY: the text is null, or a string that outlives the execution.
        unsafe { (*self.0).sourceText.as_ref().map_or(c"", |text| CStr::from_ptr(text)) }
    }

    pub fn statement_text<'a>(self) -> &'a [u8] {
        // SAFETY: the plan is live.
        let (start, length) =
            unsafe { ((*self.plan().0).stmt_location, (*self.plan().0).stmt_len) };
        let rest = self.source_text().to_bytes().get(start.max(0) as usize..).unwrap_or_default();
        rest.get(..length as usize).filter(|_| length > 0).unwrap_or(rest).trim_ascii()
    }

    pub fn has_parameters(self) -> bool {
        // SAFETY: the list is null or live.
        unsafe { (*self.0).params.as_ref() }.is_some_and(|list| list.numParams > 0)
    }

    /// A hash of the text, with its constants, and of the parameters' values.
    pub fn hash_of_values(self) -> u64 {
        unsafe extern "C-unwind" {
            fn datum_image_hash(_: pg_sys::Datum, is_by_value: bool, length: i32) -> u32;
        }
        let mut hash = xxh3_64(self.statement_text());
        // SAFETY: this is how the planner reads parameters, in `eval_const_expressions`.
        unsafe {
            let list = (*self.0).params;
            for at in 0..list.as_ref().map_or(0, |list| list.numParams) {
                let mut room = pg_sys::ParamExternData::default();
                let parameter = &*match (*list).paramFetch {
                    Some(fetch) => {
                        pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(list, at + 1, true, &mut room))
                    }
                    None => (*list).params.as_mut_ptr().add(at as usize),
                };
                if !parameter.isnull && parameter.ptype != pg_sys::InvalidOid {
                    let (mut length, mut is_by_value) = (0, false);
                    pg_sys::get_typlenbyval(parameter.ptype, &mut length, &mut is_by_value);
                    let image = || datum_image_hash(parameter.value, is_by_value, length.into());
                    let own = [at as u32, pg_sys::ffi::pg_guard_ffi_boundary(image)];
                    hash = xxh3_64_with_seed(own.map(u32::to_le_bytes).as_flattened(), hash);
                }
            }
        }
        hash
    }

    /// Plans the statement again. `text` is a copy of the source. A plan for a rescue has no workers, so
    /// that it can be watched, and is not compiled.
    pub fn plan_again(self, source: PlanSource, text: &CStr, uses_values: bool) -> Statement {
        // SAFETY: the planner gets a copy to scribble on, and its result is copied out of the scratch.
        unsafe {
            let (first, outer) = (&*self.plan().0, pg_sys::CurrentMemoryContext);
            let plan = in_scratch_memory(|| {
                let query = pg_sys::copyObjectImpl(source.query.0.cast()).cast::<pg_sys::Query>();
                // Without an identifier, pg_stat_statements does not count this planning.
                (*query).queryId = 0;
                let dropped = if source.is_for_custom_pin {
                    0
                } else {
                    pg_sys::CURSOR_OPT_PARALLEL_OK as i32
                };
                let options = source.cursor_options & !dropped;
                let values = if uses_values { (*self.0).params } else { null_mut() };
                let plan = pg_sys::planner(query, text.as_ptr(), options, values);
                pg_sys::MemoryContextSwitchTo(outer);
                pg_sys::copyObjectImpl(plan.cast()).cast::<pg_sys::PlannedStmt>()
            });
            if !source.is_for_custom_pin {
                (*plan).jitFlags = 0;
            }
            ((*plan).queryId, (*plan).canSetTag) = (first.queryId, first.canSetTag);
            Statement(plan)
        }
    }
}
