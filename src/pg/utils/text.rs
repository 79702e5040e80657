//! Text in the server's encoding, which need not be UTF-8. Throughout qjoin, such text is a slice of
//! bytes, and a `str` is UTF-8.

use pgrx::pg_sys::{self, pg_enc};
use std::ffi::{CStr, CString, c_char};

const UTF8: i32 = pg_enc::PG_UTF8 as i32;
const MAX_NAME_BYTES: usize = pg_sys::NAMEDATALEN as usize - 1;

/// The text up to its first NUL. Text that came from PostgreSQL has none, so nothing is cut in practice.
pub fn c_string(text: &[u8]) -> CString {
    let end = text.iter().position(|&byte| byte == 0).unwrap_or(text.len());
    CString::new(&text[..end]).unwrap_or_default()
}

/// Passes text to one of PostgreSQL's functions as a C string and its length, and copies the result.
fn convert_with(text: &[u8], convert: impl FnOnce(*const c_char, i32) -> *const c_char) -> Vec<u8> {
    let text = c_string(text);
    let length = text.as_bytes().len() as i32;
    let converted = convert(text.as_ptr(), length);
    // SAFETY: each conversion below returns its argument or a new string, and ends it with NUL.
    let converted = unsafe { CStr::from_ptr(converted) };
    converted.to_bytes().to_vec()
}

/// Converts from the server's encoding. It raises an error for text that has no form in UTF-8.
pub fn to_utf8(text: &[u8]) -> String {
    let converted = convert_with(text, |text, length| {
        // SAFETY: `convert_with` passes a live string and its length.
        unsafe { pg_sys::pg_server_to_any(text, length, UTF8) }
    });
    String::from_utf8_lossy(&converted).into_owned()
}

/// Converts to the server's encoding. It raises an error for a character which that encoding lacks.
pub fn from_utf8(text: &str) -> Vec<u8> {
    // Every server encoding contains ASCII.
    if text.is_ascii() {
        return text.as_bytes().to_vec();
    }
    convert_with(text.as_bytes(), |text, length| {
        // SAFETY: `convert_with` passes a live string and its length.
        unsafe { pg_sys::pg_any_to_server(text, length, UTF8) }
    })
}

/// A name as SQL must spell it, which is in double quotes only if it needs them.
pub fn quote_identifier(name: &[u8]) -> Vec<u8> {
    convert_with(name, |name, _length| {
        // SAFETY: `convert_with` passes a live string.
        unsafe { pg_sys::quote_identifier(name) }
    })
}

/// An unquoted identifier as SQL reads it: in lower case, and cut to the length of a name.
pub fn fold_identifier(name: &[u8]) -> Vec<u8> {
    let warns_of_cut = false;
    convert_with(name, |name, length| {
        // SAFETY: `convert_with` passes a live string and its length.
        unsafe { pg_sys::downcase_truncate_identifier(name, length, warns_of_cut) }
    })
}

/// Adds a suffix to a name, which is first cut at a character boundary if the two would be too long for
/// an identifier.
pub fn clip_identifier(name: &[u8], suffix: &str) -> Vec<u8> {
    let room = MAX_NAME_BYTES.saturating_sub(suffix.len());
    // SAFETY: it reads at most the given length.
    let kept =
        unsafe { pg_sys::pg_mbcliplen(name.as_ptr().cast(), name.len() as i32, room as i32) };
    [&name[..kept as usize], suffix.as_bytes()].concat()
}

/// The text in UTF-8, so that it is the same in databases of different encodings. If the server's encoding
/// has no conversion to UTF-8, the text is left as it is.
pub fn portable(text: &[u8]) -> Vec<u8> {
    // SAFETY: it takes no arguments.
    let encoding = unsafe { pg_sys::GetDatabaseEncoding() };
    match encoding as u32 {
        pg_enc::PG_SQL_ASCII | pg_enc::PG_MULE_INTERNAL => text.to_vec(),
        _ => to_utf8(text).into_bytes(),
    }
}

/// The offset at which `sought`, which must not be empty, first occurs in the text.
pub fn find_bytes(text: &[u8], sought: &[u8]) -> Option<usize> {
    text.windows(sought.len()).position(|window| window == sought)
}
