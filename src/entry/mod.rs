//! What PostgreSQL calls: the hooks, and the SQL functions' symbols.
//!
//! Each hook goes on to the one that was installed before it, with the arguments that it got. None
//! of their frames owns anything, so errors may jump over them: see `pg::utils::unwind`.

mod execute;
mod executor;
mod explain;
mod planning;
mod restore;
mod symbols;
mod utility;

pub fn install_hooks() {
    // SAFETY: `_PG_init` runs once in a process, on its main thread.
    unsafe {
        planning::install();
        // EXPLAIN must be done with a rescue's winner before that is ended.
        executor::install();
        explain::install();
        utility::install();
    }
}
