//! Errors, settings, memory, text and function calls.

pub mod alarm;
pub mod fmgr;
pub mod guc;
pub mod host;
pub mod memory;
pub mod overriding;
pub mod shmem;
pub mod text;
pub mod unwind;
pub mod value;
