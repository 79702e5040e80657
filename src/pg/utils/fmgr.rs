//! Calls a typed Rust function from SQL.
//!
//! `#[pg_extern]` cannot do this here: it takes every server's text for UTF-8, strips the errors
//! that pass through it, and exports other symbols than the released scripts name.

use super::{Argument, Backend, Value, from_utf8, guarded, raise};
use pgrx::PgMemoryContexts;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum};
use qjoin_core::{Error, Host, Result};

/// Takes the rows of a table function. Past `work_mem` they go to disk.
pub type Emit<'a> = &'a mut dyn FnMut(&[Value]);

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

    pub fn rows<const N: usize>(rows: Vec<[Value; N]>) -> Self {
        Self::Table(Box::new(move |emit| rows.iter().for_each(|row| emit(row))))
    }
}

/// A Rust function whose parameters are an SQL function's arguments, with `None` for NULL.
pub trait Function<Arguments> {
    /// # Safety
    /// The arguments have the SQL types that the parameters stand for.
    unsafe fn call(self, arguments: &[NullableDatum]) -> Result<Returned>;
}

macro_rules! functions_of {
    ($(($($type:ident $position:literal),*))+) => {$(
        impl<Body, $($type: Argument),*> Function<($($type,)*)> for Body
        where
            Body: FnOnce($(Option<$type>),*) -> Result<Returned>,
        {
            unsafe fn call(self, _arguments: &[NullableDatum]) -> Result<Returned> {
                self($(
                    _arguments.get($position).filter(|argument| !argument.isnull).and_then(
                        // SAFETY: the caller's promise.
                        |argument| unsafe { $type::read(argument.value) },
                    )
                ),*)
            }
        }
    )+};
}

functions_of! {
    ()
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
}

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
                Returned::Record(row) => Some(record(call, &row)),
                Returned::AccessMethod(routine) => Some(std::ptr::from_ref(routine).into()),
                Returned::Table(rows) => {
                    store_table(call, rows);
                    None
                }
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

/// A row's datums and null flags.
fn deform(row: &[Value], descriptor: pg_sys::TupleDesc) -> (Vec<Datum>, Vec<bool>) {
    // SAFETY: the descriptor is live.
    let columns = unsafe { (*descriptor).natts } as usize;
    assert_eq!(columns, row.len(), "the installed script does not match the library");
    row.iter()
        .map(Value::datum)
        .map(|datum| (datum.unwrap_or(Datum::from(0)), datum.is_none()))
        .unzip()
}

unsafe fn record(call: FunctionCallInfo, row: &[Value]) -> Datum {
    let mut descriptor = std::ptr::null_mut();
    // SAFETY: the script declares a record with the row's types; `deform` checks their number.
    unsafe {
        pg_sys::get_call_result_type(call, std::ptr::null_mut(), &mut descriptor);
        let descriptor = pg_sys::BlessTupleDesc(descriptor);
        let (mut datums, mut nulls) = deform(row, descriptor);
        let tuple = pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
    }
}

unsafe fn store_table(call: FunctionCallInfo, rows: Box<dyn FnOnce(Emit)>) {
    let mut scratch = PgMemoryContexts::new("qjoin row");
    // SAFETY: `InitMaterializedSRF` sets up the store and the descriptor or raises an error,
    // and the store copies each row out of the scratch context.
    unsafe {
        pg_sys::InitMaterializedSRF(call, 0);
        let result = (*call).resultinfo.cast::<pg_sys::ReturnSetInfo>();
        let (store, descriptor) = ((*result).setResult, (*result).setDesc);
        rows(&mut |row| {
            Backend.poll();
            let outer = pg_sys::MemoryContextSwitchTo(scratch.value());
            let (mut datums, mut nulls) = deform(row, descriptor);
            pg_sys::tuplestore_putvalues(
                store,
                descriptor,
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            pg_sys::MemoryContextSwitchTo(outer);
            scratch.reset();
        });
    }
}
