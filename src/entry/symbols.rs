//! The symbols that `sql/qjoin--*.sql` name. A released one keeps its arguments and columns.

use crate::functions::{orders, pins, polynomials, queries, statements, stats, tune};
use crate::pg::executor::meter;
use crate::pg::utils::fmgr::{Returned, dispatch};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};
use std::time::Duration;

/// Exports each function under a symbol, together with the `pg_finfo_` symbol that C's `PG_FUNCTION_INFO_V1`
/// would add.
///
/// It is a macro so that the two names cannot differ, and neither can be left out. Written by hand, either
/// mistake would compile, and would show only when a server loads the function.
macro_rules! export {
    ($($symbol:ident = $function:path;)+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(call: FunctionCallInfo) -> Datum {
            // SAFETY: only the function manager calls this, as the scripts declare it.
            unsafe { dispatch(call, $function) }
        }

        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn version() -> &'static pg_sys::Pg_finfo_record {
                &pg_sys::Pg_finfo_record { api_version: 1 }
            }
        };
    )+};
}

export! {
    qjoin_graph = queries::graph;
    qjoin_compare = queries::compare;
    qjoin_solve = orders::solve;
    qjoin_decode = orders::decode;
    qjoin_hubo = polynomials::hubo;
    qjoin_qubo = polynomials::qubo;
    qjoin_ising = polynomials::ising;
    qjoin_qaoa = polynomials::qaoa;
    qjoin_dot = orders::dot;
    qjoin_tune = tune::tune;
    qjoin_pin = pins::pin;
    qjoin_pin_statement = pins::pin_statement;
    qjoin_unpin = pins::unpin;
    qjoin_pin_dump_handler = super::restore::handler;
    qjoin_pin_usage = pins::usage;
    qjoin_rescues = statements::rescues;
    qjoin_rescues_reset = statements::reset_rescues;
    qjoin_statement_records = statements::statements;
    qjoin_forget = statements::forget;
    qjoin_statements_reset = statements::reset_statements;
    qjoin_stats = stats::stats;
    qjoin_stats_reset = stats::reset;

    // Only the scripts of earlier versions name these. CREATE EXTENSION runs those scripts too, and fails on
    // a symbol that is missing.
    qjoin_statements = statements::statements_of_0_4_0;
    qjoin_can_pin = retired;
    qjoin_announce_pins = retired;
}

/// Does nothing. Its result suits a function that returns nothing, and the view of version 0.4.0, which shows a
/// plan if `qjoin.can_pin` is true.
fn retired() -> qjoin_core::Result<Returned> {
    Ok(Returned::value(true))
}

/// Lets time pass on the work clock. No script names this: the tests' own functions call it from C.
#[unsafe(no_mangle)]
extern "C" fn qjoin_debug_wait(microseconds: u32) {
    meter::wait(Duration::from_micros(microseconds.into()));
}
