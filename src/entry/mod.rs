//! What PostgreSQL calls: the hooks, and the SQL functions' symbols.
//!
//! Each hook goes on to the one that was installed before it, with the arguments that it got. None
//! of their frames owns anything, so errors may jump over them: see `pg::utils::unwind`.

mod execute;
mod executor;
mod explain;
mod planning;
mod printed;
mod restore;
mod symbols;
mod utility;

pub fn install_hooks() {
    planning::install();
    executor::install();
    explain::install();
    utility::install();
}
