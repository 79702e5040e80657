//! qjoin: a PostgreSQL extension that chooses join orders by minimising a HUBO.
//!
//! Data flows one way: planner state, query graph, model, orders, paths, EXPLAIN.
//! `docs/architecture.md` follows one query through it. All raw pointers stay in [`pg`].

#![deny(unsafe_code)]

mod explain;
mod functions;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod report;
mod settings;
mod stats;
