//! The arguments and results of SQL functions, with text converted from and to the server's encoding.
//!
//! pgrx takes all text for UTF-8. So text crosses as bytes here: `text` is laid out like `bytea`.

use crate::pg::utils::text::{c_string, from_utf8, to_utf8};
use pgrx::pg_sys::{self, Datum};
use pgrx::{FromDatum, IntoDatum};
use std::ffi::CStr;

/// The Rust form of an SQL type.
pub trait Argument: Sized {
    /// # Safety
    /// The datum is a value of that type, and not null.
    unsafe fn read(datum: Datum) -> Option<Self>;
}

impl Argument for bool {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::from_datum(datum, false) }
    }
}

impl Argument for i32 {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::from_datum(datum, false) }
    }
}

impl Argument for i64 {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::from_datum(datum, false) }
    }
}

/// `uuid`.
impl Argument for u128 {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise. A uuid is passed as a pointer to its bytes.
        let bytes = unsafe { *datum.cast_mut_ptr::<[u8; 16]>() };
        Some(Self::from_be_bytes(bytes))
    }
}

/// `text`, left in the server's encoding.
pub struct RawText(pub Vec<u8>);

impl Argument for RawText {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise.
        let bytes = unsafe { Vec::<u8>::from_datum(datum, false) }?;
        Some(Self(bytes))
    }
}

/// `text`, converted to UTF-8.
impl Argument for String {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise.
        let RawText(bytes) = unsafe { RawText::read(datum) }?;
        Some(to_utf8(&bytes))
    }
}

/// `jsonb`, as text.
pub struct Json(pub String);

impl Argument for Json {
    unsafe fn read(datum: Datum) -> Option<Self> {
        let arguments = [Some(datum)];
        // SAFETY: the caller's promise. `jsonb_out` takes one jsonb value, and returns a C string.
        let text = unsafe { pgrx::direct_function_call::<&CStr>(pg_sys::jsonb_out, &arguments) }?;
        Some(Self(to_utf8(text.to_bytes())))
    }
}

/// `interval`, in seconds, with months of 30 days.
pub struct Interval(pub f64);

impl Argument for Interval {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise. An interval is passed as a pointer.
        let interval = unsafe { &*datum.cast_mut_ptr::<pg_sys::Interval>() };
        let days = f64::from(interval.month) * 30.0 + f64::from(interval.day);
        let microseconds = interval.time as f64;
        Some(Self(days * 86_400.0 + microseconds / 1e6))
    }
}

/// `text[]` of one or two dimensions, left in the server's encoding.
#[derive(Default)]
pub struct TextRows {
    /// The elements, row after row, with `None` for NULL.
    pub values: Vec<Option<Vec<u8>>>,
    /// `None` for one dimension. Any dimensions past the second count towards it.
    pub row_length: Option<usize>,
}

impl Argument for TextRows {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise. The lengths of an array's dimensions follow its header, as in
        // `ARR_DIMS`.
        unsafe {
            let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let elements = pgrx::Array::<&[u8]>::from_datum(array.into(), false)?;
            let mut values = Vec::with_capacity(elements.len());
            for element in elements.iter() {
                values.push(element.map(<[u8]>::to_vec));
            }

            let mut row_length = None;
            if (*array).ndim > 1 {
                let dimensions = array.add(1).cast::<i32>();
                let rows = *dimensions as usize;
                row_length = Some(values.len() / rows);
            }
            Some(Self { values, row_length })
        }
    }
}

/// A result of an SQL function, or one column of it.
pub enum Value {
    Null,
    Bool(bool),
    /// `integer`, `bigint` or `timestamptz`, which all have the same datum.
    Integer(i64),
    Float(f64),
    /// `text` that is fixed in the program.
    Name(&'static str),
    Text(String),
    /// `text` that is in the server's encoding already.
    RawText(Vec<u8>),
    Texts(Vec<String>),
    Json(Json),
    Uuid(u128),
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Integer(value)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Float(value)
    }
}

impl From<&'static str> for Value {
    fn from(value: &'static str) -> Self {
        Self::Name(value)
    }
}

impl From<String> for Value {
    fn from(value: String) -> Self {
        Self::Text(value)
    }
}

impl From<Vec<u8>> for Value {
    fn from(value: Vec<u8>) -> Self {
        Self::RawText(value)
    }
}

impl From<Vec<String>> for Value {
    fn from(value: Vec<String>) -> Self {
        Self::Texts(value)
    }
}

impl From<Json> for Value {
    fn from(value: Json) -> Self {
        Self::Json(value)
    }
}

impl From<u128> for Value {
    fn from(value: u128) -> Self {
        Self::Uuid(value)
    }
}

/// `None` is NULL.
impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, T::into)
    }
}

/// `vec!` for the columns of a row, which converts each to a [`Value`]. It is a macro because a function
/// cannot take any number of arguments of different types.
macro_rules! row {
    ($($value:expr),+ $(,)?) => { vec![$($crate::pg::utils::value::Value::from($value)),+] };
}

pub(crate) use row;

impl Value {
    /// A time in milliseconds, rounded to the microsecond.
    pub fn milliseconds(time: f64) -> Self {
        Self::Float((time * 1e3).round() / 1e3)
    }

    /// The value as a datum in the current memory context, or `None` for NULL.
    pub(in crate::pg) fn datum(&self) -> Option<Datum> {
        match self {
            Self::Null => None,
            Self::Bool(value) => value.into_datum(),
            Self::Integer(value) => value.into_datum(),
            Self::Float(value) => value.into_datum(),
            Self::Name(text) => text_datum(text),
            Self::Text(text) => text_datum(text),
            Self::RawText(bytes) => bytes.as_slice().into_datum(),
            Self::Texts(texts) => Some(text_array_datum(texts)),
            Self::Json(Json(text)) => jsonb_datum(text),
            Self::Uuid(value) => pgrx::Uuid::from_bytes(value.to_be_bytes()).into_datum(),
        }
    }
}

fn text_datum(text: &str) -> Option<Datum> {
    from_utf8(text).into_datum()
}

fn text_array_datum(texts: &[String]) -> Datum {
    let mut elements: Vec<Datum> = texts.iter().filter_map(|text| text_datum(text)).collect();
    let variable_length = -1;
    let is_passed_by_value = false;
    // SAFETY: the elements are so many text values, described as `pg_type` describes text.
    let array = unsafe {
        pg_sys::construct_array(
            elements.as_mut_ptr(),
            elements.len() as i32,
            pg_sys::TEXTOID,
            variable_length,
            is_passed_by_value,
            pg_sys::TYPALIGN_INT as _,
        )
    };
    array.into()
}

fn jsonb_datum(json: &str) -> Option<Datum> {
    let text = c_string(&from_utf8(json));
    let arguments = [text.as_c_str().into_datum()];
    // SAFETY: `jsonb_in` takes one C string.
    unsafe { pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &arguments) }
}
