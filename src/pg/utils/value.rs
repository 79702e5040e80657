//! The arguments and results of SQL functions, with text converted from and to the server's encoding.

use super::{c_string, from_utf8, to_utf8};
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

macro_rules! read_by_pgrx {
    ($($type:ty),+) => {$(
        impl Argument for $type {
            unsafe fn read(datum: Datum) -> Option<Self> {
                // SAFETY: the caller's promise.
                unsafe { Self::from_datum(datum, false) }
            }
        }
    )+};
}

read_by_pgrx!(bool, i32, i64);

impl Argument for Interval {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: an interval is passed by reference.
        let interval = unsafe { &*datum.cast_mut_ptr::<pg_sys::Interval>() };
        let days = f64::from(interval.month) * 30.0 + f64::from(interval.day);
        Some(Self(days * 86_400.0 + interval.time as f64 / 1e6))
    }
}

impl Argument for TextRows {
    unsafe fn read(datum: Datum) -> Option<Self> {
        let (mut items, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: the array holds text, described as the catalog does. Its dimensions follow its header.
        unsafe {
            let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let align = pg_sys::TYPALIGN_INT as _;
            pg_sys::deconstruct_array(
                array,
                pg_sys::TEXTOID,
                -1,
                false,
                align,
                &mut items,
                &mut nulls,
                &mut count,
            );
            let value = |at: usize| Vec::<u8>::from_datum(*items.add(at), *nulls.add(at));
            let row_length =
                ((*array).ndim > 1).then(|| (count / *array.add(1).cast::<i32>()) as usize);
            Some(Self { values: (0..count as usize).map(value).collect(), row_length })
        }
    }
}

/// `uuid`.
impl Argument for u128 {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: a uuid is passed as a pointer to its bytes.
        Some(Self::from_be_bytes(unsafe { *datum.cast_mut_ptr() }))
    }
}

impl Argument for RawText {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: text is laid out like bytea.
        unsafe { Vec::<u8>::from_datum(datum, false) }.map(Self)
    }
}

impl Argument for String {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { RawText::read(datum) }.map(|text| to_utf8(&text.0))
    }
}

impl Argument for Json {
    unsafe fn read(datum: Datum) -> Option<Self> {
        // SAFETY: `jsonb_out` takes jsonb and returns a C string.
        let text =
            unsafe { pgrx::direct_function_call::<&CStr>(pg_sys::jsonb_out, &[Some(datum)]) };
        Some(Self(to_utf8(text?.to_bytes())))
    }
}

pub enum Value {
    Null,
    Bool(bool),
    Integer(i64),
    Float(f64),
    Text(String),
    /// In the server's encoding.
    RawText(Vec<u8>),
    Texts(Vec<String>),
    Json(String),
}

/// A bytea is laid out like text, without pgrx's assumption about the encoding.
fn text_datum(text: &str) -> Option<Datum> {
    from_utf8(text).into_datum()
}

impl Value {
    /// Rounded to the microsecond.
    pub fn milliseconds(time: f64) -> Self {
        Self::Float((time * 1e3).round() / 1e3)
    }

    pub(in crate::pg) fn datum(&self) -> Option<Datum> {
        match self {
            Self::Null => None,
            Self::Bool(value) => value.into_datum(),
            Self::Integer(value) => value.into_datum(),
            Self::Float(value) => value.into_datum(),
            Self::Text(value) => text_datum(value),
            Self::RawText(value) => value.as_slice().into_datum(),
            Self::Texts(values) => {
                let mut items: Vec<_> = values.iter().filter_map(|text| text_datum(text)).collect();
                let (count, align) = (items.len() as i32, pg_sys::TYPALIGN_INT as _);
                // SAFETY: the items are `count` text values, described as the catalog describes text.
                let array = unsafe {
                    let items = items.as_mut_ptr();
                    pg_sys::construct_array(items, count, pg_sys::TEXTOID, -1, false, align)
                };
                Some(array.into())
            }
            Self::Json(value) => {
                let text = c_string(&from_utf8(value));
                let arguments = [text.as_c_str().into_datum()];
                // SAFETY: `jsonb_in` takes one C string.
                unsafe { pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &arguments) }
            }
        }
    }
}
