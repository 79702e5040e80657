//! The hooks that PostgreSQL calls. Each goes on to the hook that was installed before it.
//!
//! None of their frames owns anything, so errors may jump over them: see `unwind`.

mod explain;
mod planning;
mod utility;

pub use planning::{is_outermost_join_search, with_relation_observer};

pub(super) fn install() {
    // SAFETY: `_PG_init` runs once in a process, on its main thread.
    unsafe {
        planning::install();
        explain::install();
        utility::install();
    }
}
