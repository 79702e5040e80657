//! The only code that touches raw pointers: hooks that PostgreSQL calls, and safe wrappers for
//! everything that qjoin reads or calls in return.
//!
//! A wrapper is a copyable pointer to a node that PostgreSQL owns. It is valid until the hook or
//! SQL function that obtained it returns, and nothing keeps one for longer.

pub mod call;
pub mod estimates;
pub mod guc;
mod hooks;
pub mod host;
pub mod joins;
pub mod nodes;
pub mod output;
pub mod plan;
pub mod shared;
pub mod statement;
pub mod text;
mod unwind;
mod version;
mod wrapper;

pub use hooks::{is_outermost_join_search, with_relation_observer};
pub use unwind::catch_own_panic;
pub use wrapper::Relids;

use pgrx::pg_guard;

pgrx::pg_module_magic!();

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    // Every PostgreSQL error passes through Rust as a panic. With RUST_BACKTRACE set, pgrx's hook
    // would resolve a backtrace for each, which delays a cancel and ends up in the error's detail.
    std::panic::set_hook(Box::new(|_| {}));
    crate::settings::define();
    shared::request_if_preloading();
    hooks::install();
}
