//! The arguments and results of SQL functions, with text converted from and to the server's encoding.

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

/// `text`, left in the server's encoding.
pub struct RawText(pub Vec<u8>);

/// `jsonb`, as text.
pub struct Json(pub String);

/// `interval`, in seconds, with months of 30 days.
pub struct Interval(pub f64);

/// `text[]` of one or two dimensions, left in the server's encoding.
#[derive(Default)]
pub struct TextRows {
    pub values: Vec<Option<Vec<u8>>>,
    /// `None` for one dimension. Any past the second count towards it.
    pub row_length: Option<usize>,
}

/// Each rule gives a type's value from a datum.
macro_rules! arguments {
    ($($(#[$doc:meta])* $type:ty = |$datum:ident| $read:expr;)+) => {$(
        $(#[$doc])*
        impl Argument for $type {
            unsafe fn read($datum: Datum) -> Option<Self> {
                // SAFETY: the caller's promise.
                unsafe { $read }
            }
        }
    )+};
}

arguments! {
    bool = |datum| Self::from_datum(datum, false);
    i32 = |datum| Self::from_datum(datum, false);
    i64 = |datum| Self::from_datum(datum, false);
    /// `uuid`, which is passed as a pointer to its bytes.
    u128 = |datum| Some(Self::from_be_bytes(*datum.cast_mut_ptr()));
    /// Text is laid out like bytea.
    RawText = |datum| Vec::<u8>::from_datum(datum, false).map(Self);
    String = |datum| RawText::read(datum).map(|text| to_utf8(&text.0));
    Json = |datum| {
        let text = pgrx::direct_function_call::<&CStr>(pg_sys::jsonb_out, &[Some(datum)])?;
        Some(Self(to_utf8(text.to_bytes())))
    };
    Interval = |datum| {
        let interval = &*datum.cast_mut_ptr::<pg_sys::Interval>();
        let days = f64::from(interval.month) * 30.0 + f64::from(interval.day);
        Some(Self(days * 86_400.0 + interval.time as f64 / 1e6))
    };
    /// An array's dimensions follow its header.
    TextRows = |datum| {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let texts = pgrx::Array::<&[u8]>::from_datum(array.into(), false)?;
        let values: Vec<_> = texts.iter().map(|text| text.map(<[u8]>::to_vec)).collect();
        let rows = ((*array).ndim > 1).then(|| *array.add(1).cast::<i32>() as usize);
        Some(Self { row_length: rows.map(|rows| values.len() / rows), values })
    };
}

/// Declares `Value`, which each of these types converts to.
macro_rules! values {
    ($($(#[$doc:meta])* $variant:ident($type:ty),)+) => {
        pub enum Value { Null, $($(#[$doc])* $variant($type),)+ }

        $(impl From<$type> for Value {
            fn from(value: $type) -> Self { Self::$variant(value) }
        })+
    };
}

values! {
    Bool(bool),
    /// A timestamp is a bigint to the server.
    Integer(i64),
    Float(f64),
    Name(&'static str),
    Text(String),
    /// In the server's encoding.
    RawText(Vec<u8>),
    Texts(Vec<String>),
    Json(Json),
    Uuid(u128),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, T::into)
    }
}

macro_rules! row {
    ($($value:expr),+ $(,)?) => { vec![$($crate::pg::utils::value::Value::from($value)),+] };
}

pub(crate) use row;

impl Value {
    /// Rounded to the microsecond.
    pub fn milliseconds(time: f64) -> Self {
        Self::Float((time * 1e3).round() / 1e3)
    }

    /// A bytea is laid out like text, without pgrx's assumption about the encoding.
    pub(in crate::pg) fn datum(&self) -> Option<Datum> {
        match self {
            Self::Null => None,
            Self::Bool(value) => value.into_datum(),
            Self::Integer(value) => value.into_datum(),
            Self::Float(value) => value.into_datum(),
            Self::Uuid(value) => pgrx::Uuid::from_bytes(value.to_be_bytes()).into_datum(),
            Self::Name(value) => from_utf8(value).into_datum(),
            Self::Text(value) => from_utf8(value).into_datum(),
            Self::RawText(value) => value.as_slice().into_datum(),
            Self::Texts(values) => {
                let mut items =
                    Vec::from_iter(values.iter().filter_map(|own| from_utf8(own).into_datum()));
                let (count, align) = (items.len() as i32, pg_sys::TYPALIGN_INT as _);
                let (items, text) = (items.as_mut_ptr(), pg_sys::TEXTOID);
                // SAFETY: the items are `count` text values, described as the catalog describes text.
                Some(
                    unsafe { pg_sys::construct_array(items, count, text, -1, false, align) }.into(),
                )
            }
            Self::Json(Json(value)) => {
                let text = c_string(&from_utf8(value));
                let arguments = [text.as_c_str().into_datum()];
                // SAFETY: `jsonb_in` takes one C string.
                unsafe { pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &arguments) }
            }
        }
    }
}
