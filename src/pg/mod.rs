//! Safe wrappers for everything that qjoin reads or calls in PostgreSQL.
//!
//! A wrapper is a copyable pointer to a node that PostgreSQL owns. It is valid until the hook or
//! SQL function that obtained it returns, and nothing keeps one for longer.

pub mod call;
pub mod corrections;
mod derived;
pub mod estimates;
mod fingerprint;
pub mod format;
pub mod guc;
pub mod host;
pub mod joins;
mod keys;
pub mod nodes;
pub mod output;
pub mod overriding;
pub mod own_table;
mod paths;
pub mod plan;
pub mod privileges;
pub mod reading;
pub mod shared;
pub mod statement;
pub mod statistics;
pub mod steering;
pub mod subtransaction;
pub mod text;
pub mod trial;
pub mod unwind;
pub mod value;
pub mod version;
mod walk;
pub mod wrapper;

pub use wrapper::Relids;
