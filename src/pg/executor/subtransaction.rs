//! Work that may fail, and leaves no trace either way.

use crate::pg::utils::overriding::Override;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// An error that has been caught.
pub struct Failure(Box<dyn Any + Send>);

impl Failure {
    /// `None` for a panic that is no error of PostgreSQL's.
    pub fn code(&self) -> Option<PgSqlErrorCode> {
        match self.0.downcast_ref()? {
            CaughtError::PostgresError(report) => Some(report.sql_error_code()),
            _ => None,
        }
    }

    /// Whether it is aimed at the whole statement: a cancel, a timeout, or a conflict with recovery.
    /// A bug of qjoin's own counts too, so that it is not hidden.
    pub fn ends_statement(&self) -> bool {
        use PgSqlErrorCode::*;
        matches!(
            self.code(),
            None | Some(
                ERRCODE_QUERY_CANCELED
                    | ERRCODE_LOCK_NOT_AVAILABLE
                    | ERRCODE_T_R_SERIALIZATION_FAILURE
                    | ERRCODE_T_R_DEADLOCK_DETECTED
            )
        )
    }

    pub fn raise(self) -> ! {
        resume_unwind(self.0)
    }
}

pub fn is_allowed() -> bool {
    // SAFETY: these take no arguments.
    unsafe { pg_sys::IsTransactionState() && !pg_sys::IsInParallelMode() }
}

/// Runs `work` in a subtransaction and rolls that back, which releases whatever it has opened.
/// It allocates in the caller's memory context.
pub fn rolled_back<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: these are the steps of PL/pgSQL's `exec_stmt_block`.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);

        // Under `exit_on_error`, an error that is meant to be caught would end the session.
        let exits = Override::new(&raw mut pg_sys::ExitOnAnyError, false);
        let result = catch_unwind(AssertUnwindSafe(work));
        drop(exits);

        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::RollbackAndReleaseCurrentSubTransaction();
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
        result.map_err(Failure)
    }
}
