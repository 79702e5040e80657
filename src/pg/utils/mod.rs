//! Errors, settings, memory, text and function calls.

pub mod alarm;
pub mod clock;
pub mod fmgr;
pub mod guc;
pub mod hooks;
pub mod host;
pub mod libraries;
pub mod scoped;
pub mod shared_table;
pub mod shmem;
pub mod sql_state;
pub mod text;
pub mod unwind;
pub mod value;
