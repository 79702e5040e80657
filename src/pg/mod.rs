//! Safe wrappers for everything that qjoin reads or calls in PostgreSQL. The folders are named after
//! those of `src/backend`.
//!
//! A wrapper is a copyable pointer to a node that PostgreSQL owns. It is valid as long as that node's
//! memory context is.

mod access;
mod catalog;
mod executor;
mod nodes;
mod optimizer;
mod parser;
mod utils;
pub mod version;

pub use {access::*, catalog::*, executor::*, nodes::*, optimizer::*, parser::*, utils::*};

pub use pgrx::pg_sys::{CmdType, InvalidOid, JoinType, NodeTag, Oid, RTEKind, TimestampTz};
