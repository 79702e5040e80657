//! Errors, settings, memory, text and function calls.

pub mod alarm;
mod fmgr;
pub mod guc;
mod host;
mod memory;
mod overriding;
pub mod shmem;
mod text;
mod unwind;
mod value;

pub use {fmgr::*, host::*, memory::*, overriding::*, text::*, unwind::*, value::*};
