//! Calls a typed Rust function from SQL.
//!
//! `#[pg_extern]` cannot do this here: it takes every server's text for UTF-8, strips the errors
//! that pass through it, and exports other symbols than the released scripts name.

use crate::pg::utils::hooks::for_each_arity;
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::utils::scoped::{in_memory, new_context};
use crate::pg::utils::text::from_utf8;
use crate::pg::utils::unwind::{guarded, raise};
use crate::pg::utils::value::{Argument, Value};
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, HeapTuple, NullableDatum, TupleDesc};
use qjoin_core::{Error, Result};
use std::ptr::null_mut;

/// Takes the rows of a table function. Past `work_mem` they go to disk.
pub type Emit<'a> = &'a mut dyn FnMut(Vec<Value>);

/// A function's result, in the form that its declaration promises.
pub enum Returned {
    Scalar(Value),
    /// The OUT parameters.
    Record(Vec<Value>),
    Table(Box<dyn FnOnce(Emit)>),
    AccessMethod(&'static pg_sys::TableAmRoutine),
}

impl Returned {
    pub const NULL: Self = Self::Scalar(Value::Null);
    /// PostgreSQL ignores the datum of a void result, as long as it is not null.
    pub const VOID: Self = Self::Scalar(Value::Bool(false));

    pub fn rows(rows: impl IntoIterator<Item = Vec<Value>> + 'static) -> Self {
        Self::Table(Box::new(|emit| rows.into_iter().for_each(emit)))
    }

    pub fn value(value: impl Into<Value>) -> Self {
        Self::Scalar(value.into())
    }
}

/// A Rust function whose parameters are an SQL function's arguments, with `None` for NULL.
pub trait Function<Arguments> {
    /// # Safety
    /// The arguments have the SQL types that the parameters stand for.
    unsafe fn call(self, arguments: &[NullableDatum]) -> Result<Returned>;
}

macro_rules! functions_of {
    ($($type:ident)*) => {
        impl<Body, $($type: Argument),*> Function<($($type,)*)> for Body
        where
            Body: FnOnce($(Option<$type>),*) -> Result<Returned>,
        {
            unsafe fn call(self, arguments: &[NullableDatum]) -> Result<Returned> {
                let mut _datums = arguments.iter().map(|own| (!own.isnull).then_some(own.value));
                // SAFETY: the caller's promise.
                self($(_datums.next().flatten().and_then(|datum| unsafe { $type::read(datum) })),*)
            }
        }
    };
}

for_each_arity!(functions_of);

/// # Safety
/// `call` is the function manager's, the script declares the types that `function` takes and
/// returns, and the caller's frame owns nothing.
pub unsafe fn dispatch<A>(call: FunctionCallInfo, function: impl Function<A>) -> Datum {
    // SAFETY: the caller's promise.
    unsafe {
        let result = guarded(|| {
            let arguments = (*call).args.as_slice((*call).nargs as usize);
            match function.call(arguments).unwrap_or_else(|error| refuse(&error)) {
                Returned::Scalar(value) => value.datum(),
                Returned::Record(row) => {
                    let mut descriptor = null_mut();
                    pg_sys::get_call_result_type(call, null_mut(), &mut descriptor);
                    let tuple = form_tuple(&row, pg_sys::BlessTupleDesc(descriptor));
                    Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
                }
                Returned::AccessMethod(routine) => Some(std::ptr::from_ref(routine).into()),
                Returned::Table(rows) => store_table(call, rows),
            }
        });
        (*call).isnull = result.is_none();
        result.unwrap_or(Datum::from(0))
    }
}

fn refuse(error: &Error) -> ! {
    let (code, hint) = match *error {
        Error::Invalid { .. } | Error::NoLegalOrder => (ERRCODE_INVALID_PARAMETER_VALUE, None),
        Error::TooLarge { hint, .. } => (ERRCODE_PROGRAM_LIMIT_EXCEEDED, Some(hint)),
        Error::Unsupported { hint, .. } => (ERRCODE_FEATURE_NOT_SUPPORTED, Some(hint)),
    };
    raise(code, &from_utf8(&error.to_string()), hint)
}

/// # Safety
/// The descriptor is live, and has the row's types if it has as many.
pub(in crate::pg) unsafe fn form_tuple(row: &[Value], descriptor: TupleDesc) -> HeapTuple {
    let columns = row.iter().map(Value::datum).map(|own| (own.unwrap_or(0.into()), own.is_none()));
    let (mut datums, mut nulls): (Vec<_>, Vec<_>) = columns.unzip();
    // SAFETY: the caller's promise.
    unsafe {
        assert!((*descriptor).natts as usize == row.len(), "the script does not match the library");
        pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr())
    }
}

/// The function's own result is NULL.
unsafe fn store_table(call: FunctionCallInfo, rows: Box<dyn FnOnce(Emit)>) -> Option<Datum> {
    // SAFETY: `InitMaterializedSRF` sets up the store and the descriptor or raises an error,
    // and the store copies each row out of the scratch context.
    unsafe {
        pg_sys::InitMaterializedSRF(call, 0);
        let (result, scratch) =
            (&*(*call).resultinfo.cast::<pg_sys::ReturnSetInfo>(), new_context());
        rows(&mut |row| {
            check_for_interrupts();
            let tuple = in_memory(scratch, || form_tuple(&row, result.setDesc));
            pg_sys::tuplestore_puttuple(result.setResult, tuple);
            pg_sys::MemoryContextReset(scratch);
        });
    }
    None
}
