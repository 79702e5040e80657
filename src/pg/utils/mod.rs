//! Errors, settings, memory, text and function calls.

pub mod alarm;
mod fmgr;
pub mod guc;
mod hooks;
mod host;
mod scoped;
pub mod shmem;
mod text;
mod unwind;
mod value;

pub use guc::Setting;
pub use {fmgr::*, hooks::*, host::*, scoped::*, text::*, unwind::*, value::*};
