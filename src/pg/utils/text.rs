//! Text in the server's encoding, which need not be UTF-8.

use pgrx::pg_sys;
use std::ffi::{CStr, CString, c_char};

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;
const MAX_NAME_BYTES: usize = pg_sys::NAMEDATALEN as usize - 1;

/// Text that came from PostgreSQL has no NUL, so nothing is cut in practice.
pub fn c_string(text: &[u8]) -> CString {
    CString::new(text.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default()
}

fn through(text: &[u8], convert: impl FnOnce(*const c_char, i32) -> *const c_char) -> Vec<u8> {
    let text = c_string(text);
    let converted = convert(text.as_ptr(), text.as_bytes().len() as i32);
    // SAFETY: each conversion below returns its argument or a new string, and ends it with NUL.
    unsafe { CStr::from_ptr(converted) }.to_bytes().to_vec()
}

pub fn to_utf8(text: &[u8]) -> String {
    // SAFETY: `through` passes a live string and its length.
    let converted =
        through(text, |text, length| unsafe { pg_sys::pg_server_to_any(text, length, UTF8) });
    String::from_utf8_lossy(&converted).into_owned()
}

pub fn from_utf8(text: &str) -> Vec<u8> {
    if text.is_ascii() {
        return text.into();
    }
    // SAFETY: `through` passes a live string and its length.
    through(text.as_bytes(), |text, length| unsafe { pg_sys::pg_any_to_server(text, length, UTF8) })
}

pub fn quote_identifier(name: &[u8]) -> Vec<u8> {
    // SAFETY: `through` passes a live string.
    through(name, |name, _| unsafe { pg_sys::quote_identifier(name) })
}

/// An unquoted identifier as SQL reads it.
pub fn fold_identifier(name: &[u8]) -> Vec<u8> {
    // SAFETY: `through` passes a live string and its length.
    through(name, |name, length| unsafe {
        pg_sys::downcase_truncate_identifier(name, length, false)
    })
}

/// Cuts a name at a character boundary, so that it is a valid identifier with `suffix` added.
pub fn clip_identifier(name: &[u8], suffix: &str) -> Vec<u8> {
    let room = MAX_NAME_BYTES.saturating_sub(suffix.len());
    // SAFETY: it reads at most the given length.
    let kept =
        unsafe { pg_sys::pg_mbcliplen(name.as_ptr().cast(), name.len() as i32, room as i32) };
    [&name[..kept as usize], suffix.as_bytes()].concat()
}

/// The text in UTF-8, unless the server's encoding has no conversion to that.
pub fn portable(text: &[u8]) -> Vec<u8> {
    use pg_sys::pg_enc::{PG_MULE_INTERNAL, PG_SQL_ASCII};
    // SAFETY: it takes no arguments.
    match unsafe { pg_sys::GetDatabaseEncoding() } as u32 {
        PG_SQL_ASCII | PG_MULE_INTERNAL => text.to_vec(),
        _ => to_utf8(text).into_bytes(),
    }
}

pub fn find_bytes(text: &[u8], sought: &[u8]) -> Option<usize> {
    text.windows(sought.len()).position(|window| window == sought)
}
