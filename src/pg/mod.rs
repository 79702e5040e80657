//! Safe wrappers for everything that qjoin reads or calls in PostgreSQL. The folders are named after
//! those of `src/backend`.
//!
//! A wrapper is a copyable pointer to a node that PostgreSQL owns. It is valid as long as that node's
//! memory context is.

pub mod access;
pub mod catalog;
pub mod executor;
pub mod nodes;
pub mod optimizer;
pub mod parser;
pub mod rewrite;
pub mod utils;
pub mod version;
