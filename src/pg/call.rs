//! The calling convention of the functions in `sql/qjoin--*.sql`.
//!
//! `#[pg_extern]` would assume that the server's encoding is UTF-8. Here text is converted.

use super::text::{c_string, from_utf8, to_utf8};
use super::unwind::guarded;
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};
use pgrx::{FromDatum, IntoDatum, PgLogLevel, PgMemoryContexts, PgSqlErrorCode};
use qjoin_core::{Error, Result};
use std::ffi::CStr;

/// One call of an SQL function. The argument types are those of the installed script.
#[derive(Clone, Copy)]
pub struct Call(FunctionCallInfo);

pub enum Value {
    Null,
    Bool(bool),
    Integer(i64),
    Float(f64),
    Text(String),
    Texts(Vec<String>),
    Json(String),
}

/// A function's result, in the form that its declaration promises.
pub struct Returned(Option<Datum>);

impl Value {
    fn datum(&self) -> Option<Datum> {
        // A bytea is laid out like text, without pgrx's assumption about the encoding.
        let text = |text: &String| from_utf8(text).into_datum();
        match self {
            Self::Null => None,
            Self::Bool(value) => value.into_datum(),
            Self::Integer(value) => value.into_datum(),
            Self::Float(value) => value.into_datum(),
            Self::Text(value) => text(value),
            Self::Texts(values) => {
                let mut items: Vec<_> = values.iter().filter_map(text).collect();
                let (count, align) = (items.len() as i32, pg_sys::TYPALIGN_INT as _);
                // SAFETY: the items are `count` text values, described as the catalog describes text.
                Some(
                    unsafe {
                        pg_sys::construct_array(
                            items.as_mut_ptr(),
                            count,
                            pg_sys::TEXTOID,
                            -1,
                            false,
                            align,
                        )
                    }
                    .into(),
                )
            }
            Self::Json(value) => {
                let text = c_string(&from_utf8(value));
                // SAFETY: `jsonb_in` takes one C string.
                unsafe {
                    pgrx::direct_function_call_as_datum(
                        pg_sys::jsonb_in,
                        &[text.as_c_str().into_datum()],
                    )
                }
            }
        }
    }
}

impl Returned {
    pub fn scalar(value: &Value) -> Self {
        Self(value.datum())
    }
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

impl Call {
    fn argument(self, position: usize) -> Option<Datum> {
        // SAFETY: the call has `nargs` arguments.
        let arguments = unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) };
        arguments.get(position).filter(|argument| !argument.isnull).map(|argument| argument.value)
    }

    pub fn integer(self, position: usize) -> Option<i32> {
        self.argument(position).map(|datum| datum.value() as i32)
    }

    /// A text argument in the server's encoding.
    pub fn bytes(self, position: usize) -> Option<Vec<u8>> {
        // SAFETY: the script declares the argument as text, which is laid out like bytea.
        unsafe { Vec::<u8>::from_datum(self.argument(position)?, false) }
    }

    pub fn text(self, position: usize) -> Option<String> {
        self.bytes(position).map(|bytes| to_utf8(&bytes))
    }

    pub fn json(self, position: usize) -> Option<String> {
        let argument = self.argument(position)?;
        // SAFETY: the script declares the argument as jsonb, and `jsonb_out` returns a C string.
        let text =
            unsafe { pgrx::direct_function_call::<&CStr>(pg_sys::jsonb_out, &[Some(argument)]) }?;
        Some(to_utf8(text.to_bytes()))
    }

    /// The result of a function with OUT parameters.
    pub fn record(self, row: &[Value]) -> Returned {
        let mut descriptor = std::ptr::null_mut();
        // SAFETY: the script declares a record with the row's types; `deform` checks their number.
        unsafe {
            pg_sys::get_call_result_type(self.0, std::ptr::null_mut(), &mut descriptor);
            let descriptor = pg_sys::BlessTupleDesc(descriptor);
            let (mut datums, mut nulls) = deform(row, descriptor);
            let tuple =
                pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
            Returned(Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)))
        }
    }

    /// The result of a table function. Past `work_mem` the rows go to disk.
    pub fn table<const N: usize>(self, rows: impl IntoIterator<Item = [Value; N]>) -> Returned {
        let mut scratch = PgMemoryContexts::new("qjoin row");
        // SAFETY: `InitMaterializedSRF` sets up the store and the descriptor or raises an error,
        // and the store copies each row out of the scratch context.
        unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            let result = (*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for row in rows {
                qjoin_core::Host::poll(&super::host::Backend);
                let outer = pg_sys::MemoryContextSwitchTo(scratch.value());
                let (mut datums, mut nulls) = deform(&row, (*result).setDesc);
                pg_sys::tuplestore_putvalues(
                    (*result).setResult,
                    (*result).setDesc,
                    datums.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
                pg_sys::MemoryContextSwitchTo(outer);
                scratch.reset();
            }
        }
        Returned(None)
    }
}

fn raise(error: &Error) -> ! {
    let (code, hint) = match error {
        Error::Invalid { .. } | Error::NoLegalOrder => {
            (PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, None)
        }
        Error::TooLarge { hint, .. } => {
            (PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, Some(*hint))
        }
        Error::Unsupported { hint, .. } => {
            (PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, Some(*hint))
        }
    };
    // pgrx sends a message's bytes as they are, so only UTF-8 can be trusted to arrive whole.
    let message = error.to_string();
    let is_kept = from_utf8(&message) == message.as_bytes();
    let escape = |c: char| {
        if is_kept || c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() }
    };
    let report = ErrorReport::new(code, message.chars().map(escape).collect::<String>(), "qjoin");
    hint.into_iter().fold(report, ErrorReport::set_hint).report(PgLogLevel::ERROR);
    unreachable!("an ERROR does not return")
}

/// # Safety
/// `call` is the function manager's, and the caller's frame owns nothing.
unsafe fn dispatch(call: FunctionCallInfo, function: fn(Call) -> Result<Returned>) -> Datum {
    // SAFETY: the caller's promise.
    unsafe {
        let Returned(result) =
            guarded(|| function(Call(call)).unwrap_or_else(|error| raise(&error)));
        (*call).isnull = result.is_none();
        result.unwrap_or(Datum::from(0))
    }
}

/// Exports functions under the symbols that the script names.
macro_rules! export {
    ($($symbol:ident = $function:path;)+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(call: FunctionCallInfo) -> Datum {
            // SAFETY: only the function manager calls this.
            unsafe { dispatch(call, $function) }
        }

        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn version() -> &'static pg_sys::Pg_finfo_record {
                &pg_sys::Pg_finfo_record { api_version: 1 }
            }
        };
    )+};
}

export! {
    qjoin_graph = crate::functions::queries::graph;
    qjoin_compare = crate::functions::queries::compare;
    qjoin_solve = crate::functions::orders::solve;
    qjoin_decode = crate::functions::orders::decode;
    qjoin_hubo = crate::functions::polynomials::hubo;
    qjoin_qubo = crate::functions::polynomials::qubo;
    qjoin_ising = crate::functions::polynomials::ising;
    qjoin_qaoa = crate::functions::polynomials::qaoa;
    qjoin_stats = crate::stats::rows;
    qjoin_stats_reset = crate::stats::reset;
}
