//! qjoin: a PostgreSQL extension that chooses join orders by minimising a HUBO.
//!
//! Imports run one way: from [`entry`], which PostgreSQL calls, down to [`pg`], which calls
//! PostgreSQL. Only those two touch raw pointers, beside [`found`], which hooks into the parser.
//! `docs/architecture.md` follows one query through, and says why the wrappers are safe.

#![deny(unsafe_code)]

mod alternatives;
mod auto_tune;
#[allow(unsafe_code)]
mod entry;
mod explain;
mod fingerprint;
#[allow(unsafe_code)]
mod found;
mod functions;
mod order_syntax;
#[allow(unsafe_code)]
mod pg;
mod pins;
mod planner;
mod report;
mod rescue;
mod rewrites;
mod settings;
mod statements;
mod stats;
mod supervision;
mod tuning;

use pgrx::pg_guard;

pgrx::pg_module_magic!();

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    // Every PostgreSQL error passes through Rust as a panic. With RUST_BACKTRACE set, pgrx's hook
    // would resolve a backtrace for each, which delays a cancel and ends up in the error's detail.
    std::panic::set_hook(Box::new(|_| {}));
    settings::define::<planner::hedges::set::Hedges, rewrites::RewriteNames>();
    pg::utils::shmem::set_up(pg::utils::shmem::Setup {
        statements: settings::MAX_STATEMENTS.get() as usize,
        load: statements::file::load,
        save: statements::file::save,
    });
    pg::catalog::changes::subscribe();
    pg::executor::attempt::install();
    entry::install_hooks();
}
