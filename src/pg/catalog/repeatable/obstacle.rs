//! Why a statement may not be planned or run a second time.

use crate::pg::catalog::lookups::{format_procedure, format_type_be};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

/// A reason in words, which follow "because". It is in the server's encoding.
///
/// It holds text rather than OIDs, so that it can be shown after what it names has been dropped.
#[derive(Clone, Serialize, Deserialize)]
pub struct Obstacle(pub Vec<u8>);

/// The reason for a statement that may well qualify.
const UNCHECKED: &str =
    "it could not be checked during a COMMIT, a parallel query or another session's lock";

impl Obstacle {
    /// The inspection could not be finished just now.
    pub fn unchecked() -> Self {
        Self::new(UNCHECKED)
    }

    /// Whether a later inspection may find no obstacle, though nothing has changed.
    pub fn is_unchecked(&self) -> bool {
        self.0 == UNCHECKED.as_bytes()
    }

    pub fn new(reason: &str) -> Self {
        Self(reason.into())
    }

    /// `problem` follows "which", as in "is volatile".
    pub fn of_function(function: Oid, problem: &str) -> Self {
        let name = format_procedure(function);
        Self([b"it calls ", &name[..], b", which ", problem.as_bytes()].concat())
    }

    /// `problem` follows "which".
    pub fn of_type(type_id: Oid, problem: &str) -> Self {
        let name = format_type_be(type_id);
        Self([b"it uses the type ", &name[..], b", which ", problem.as_bytes()].concat())
    }
}
