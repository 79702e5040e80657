//! Tells which of the server's libraries a function belongs to.

use std::ffi::{CStr, OsStr, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Whether the function at this address is in a library with one of these names.
pub fn is_in_library(function: *const c_void, names: &[&str]) -> bool {
    // SAFETY: the struct holds only pointers, and `dladdr` fills it if it returns other than 0.
    let file = unsafe {
        let mut found: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(function, &mut found) == 0 || found.dli_fname.is_null() {
            return false;
        }
        CStr::from_ptr(found.dli_fname)
    };
    let library = Path::new(OsStr::from_bytes(file.to_bytes())).file_stem();
    names.iter().any(|name| library == Some(OsStr::new(name)))
}
