//! Calls a typed Rust function from SQL.
//!
//! `#[pg_extern]` cannot do this here: it takes every server's text for UTF-8, strips the errors
//! that pass through it, and exports other symbols than the released scripts name.

use crate::pg::utils::host::check_for_interrupts;
use crate::pg::utils::scoped::{in_memory, new_context};
use crate::pg::utils::text::from_utf8;
use crate::pg::utils::unwind::{guarded, raise};
use crate::pg::utils::value::{Argument, Value};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, HeapTuple, NullableDatum, TupleDesc};
use qjoin_core::{Error, Result};
use std::ptr::null_mut;

/// Takes the rows of a table function, one at each call. Past `work_mem` they go to disk.
pub type Emit<'a> = &'a mut dyn FnMut(Vec<Value>);

/// A function's result, in the form that its declaration promises.
pub enum Returned {
    Scalar(Value),
    /// The OUT parameters.
    Record(Vec<Value>),
    /// A function that emits the rows, so that they need not all be in memory at once.
    Table(Box<dyn FnOnce(Emit)>),
    AccessMethod(&'static pg_sys::TableAmRoutine),
}

impl Returned {
    pub const NULL: Self = Self::Scalar(Value::Null);
    /// PostgreSQL ignores the datum of a void result, as long as it is not null.
    pub const VOID: Self = Self::Scalar(Value::Bool(false));

    pub fn rows(rows: impl IntoIterator<Item = Vec<Value>> + 'static) -> Self {
        Self::Table(Box::new(|emit| {
            for row in rows {
                emit(row);
            }
        }))
    }

    pub fn value(value: impl Into<Value>) -> Self {
        Self::Scalar(value.into())
    }
}

/// A Rust function whose parameters are an SQL function's arguments, with `None` for NULL. `Arguments`
/// is the tuple of their types.
pub trait Function<Arguments> {
    /// # Safety
    /// The arguments have the SQL types that the parameters stand for.
    unsafe fn call(self, arguments: &[NullableDatum]) -> Result<Returned>;
}

/// `PG_GETARG`. It gives `None` for NULL, and for an argument that the function's declaration lacks.
///
/// # Safety
/// The argument has the SQL type that `T` stands for.
unsafe fn read_argument<T: Argument>(arguments: &[NullableDatum], position: usize) -> Option<T> {
    let argument = arguments.get(position)?;
    if argument.isnull {
        return None;
    }
    // SAFETY: the caller's promise, and the datum is not null.
    unsafe { T::read(argument.value) }
}

/// Implements [`Function`] for all functions with one number of parameters, since Rust cannot be generic
/// over that number. Each argument is thus read by its parameter's position and type, and no function
/// states those a second time.
macro_rules! impl_function {
    ($($position:literal: $type:ident),*) => {
        impl<Body, $($type: Argument),*> Function<($($type,)*)> for Body
        where
            Body: FnOnce($(Option<$type>),*) -> Result<Returned>,
        {
            unsafe fn call(self, _arguments: &[NullableDatum]) -> Result<Returned> {
                // SAFETY: the caller's promise.
                self($(unsafe { read_argument::<$type>(_arguments, $position) }),*)
            }
        }
    };
}

impl_function!();
impl_function!(0: A);
impl_function!(0: A, 1: B);
impl_function!(0: A, 1: B, 2: C);
impl_function!(0: A, 1: B, 2: C, 3: D);
impl_function!(0: A, 1: B, 2: C, 3: D, 4: E);
impl_function!(0: A, 1: B, 2: C, 3: D, 4: E, 5: F);
impl_function!(0: A, 1: B, 2: C, 3: D, 4: E, 5: F, 6: G);
impl_function!(0: A, 1: B, 2: C, 3: D, 4: E, 5: F, 6: G, 7: H);

/// The body of an SQL function: it reads the arguments, calls `function`, and returns its result or
/// raises its error.
///
/// # Safety
/// `call` is the function manager's, the script declares the types that `function` takes and
/// returns, and the caller's frame owns nothing.
pub unsafe fn dispatch<A>(call: FunctionCallInfo, function: impl Function<A>) -> Datum {
    // SAFETY: the caller's promise.
    unsafe {
        let result = guarded(|| {
            let arguments = (*call).args.as_slice((*call).nargs as usize);
            match function.call(arguments) {
                Ok(returned) => result_datum(call, returned),
                Err(error) => refuse(&error),
            }
        });
        (*call).isnull = result.is_none();
        result.unwrap_or(Datum::from(0))
    }
}

/// Hands a result to the function manager. `None` stands for NULL.
///
/// # Safety
/// `call` is the function manager's, for a function that is declared to return this.
unsafe fn result_datum(call: FunctionCallInfo, returned: Returned) -> Option<Datum> {
    // SAFETY: the caller's promise.
    unsafe {
        match returned {
            Returned::Scalar(value) => value.datum(),
            Returned::Record(row) => {
                let mut descriptor = null_mut();
                pg_sys::get_call_result_type(call, null_mut(), &mut descriptor);
                let tuple = form_tuple(&row, pg_sys::BlessTupleDesc(descriptor));
                Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
            }
            Returned::Table(make_rows) => {
                store_table(call, make_rows);
                None
            }
            Returned::AccessMethod(routine) => Some(std::ptr::from_ref(routine).into()),
        }
    }
}

/// Raises a function's error, with the SQLSTATE for its kind.
fn refuse(error: &Error) -> ! {
    let message = from_utf8(&error.to_string());
    match *error {
        Error::Invalid { .. } | Error::NoLegalOrder => {
            raise(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, &message, None)
        }
        Error::TooLarge { hint, .. } => {
            raise(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, &message, Some(hint))
        }
        Error::Unsupported { hint, .. } => {
            raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, &message, Some(hint))
        }
    }
}

/// `heap_form_tuple` for a row of values. It panics if the descriptor has another number of columns.
///
/// # Safety
/// The descriptor is live, and has the row's types if it has as many.
pub(in crate::pg) unsafe fn form_tuple(row: &[Value], descriptor: TupleDesc) -> HeapTuple {
    let mut datums = Vec::with_capacity(row.len());
    let mut nulls = Vec::with_capacity(row.len());
    for value in row {
        let datum = value.datum();
        datums.push(datum.unwrap_or(Datum::from(0)));
        nulls.push(datum.is_none());
    }
    // SAFETY: the caller's promise.
    unsafe {
        assert!((*descriptor).natts as usize == row.len(), "the script does not match the library");
        pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr())
    }
}

/// Returns a set in materialize mode, by putting its rows into the call's tuplestore.
///
/// # Safety
/// `call` is the function manager's, for a function that is declared to return such rows.
unsafe fn store_table(call: FunctionCallInfo, make_rows: Box<dyn FnOnce(Emit)>) {
    // SAFETY: `InitMaterializedSRF` sets up the store and the descriptor or raises an error,
    // and the store copies each row out of the scratch context.
    unsafe {
        pg_sys::InitMaterializedSRF(call, 0);
        let result = &*(*call).resultinfo.cast::<pg_sys::ReturnSetInfo>();
        let scratch = new_context();
        let mut store_row = |row: Vec<Value>| {
            check_for_interrupts();
            let tuple = in_memory(scratch, || form_tuple(&row, result.setDesc));
            pg_sys::tuplestore_puttuple(result.setResult, tuple);
            pg_sys::MemoryContextReset(scratch);
        };
        make_rows(&mut store_row);
    }
}
