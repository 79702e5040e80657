//! Gets qjoin's section into EXPLAIN EXECUTE before PostgreSQL 18.
//!
//! No hook sees that statement's `ExplainState`. So the section is written apart when each plan's
//! executor ends. The statement's output goes to a receiver of qjoin's, which holds the rows back, puts the
//! sections into them, and then sends them to the client.

use crate::entry::printed::Printed;
use crate::pg::executor::execution::Execution;
use crate::pg::executor::explain::Output;
use crate::pg::nodes::parse::{ExecuteStmt, ExplainStmt, Expr, View};
use crate::pg::utils::scoped::with_pushed_in_hook;
use crate::pg::utils::unwind::guarded;
use crate::pg::version;
use pgrx::pg_sys::{self, DestReceiver, TupleDesc, TupleTableSlot};
use pgrx::{FromDatum, IntoDatum};
use std::cell::RefCell;
use std::ffi::c_int;
use std::ptr::null_mut;

/// The nodes of an EXPLAIN EXECUTE.
#[derive(Clone, Copy)]
struct Nodes {
    explain: ExplainStmt,
    execute: ExecuteStmt,
}

/// An EXPLAIN EXECUTE that is under way.
struct ExplainExecute {
    nodes: Nodes,
    /// The receiver that the output was meant for.
    client: *mut DestReceiver,
    /// The columns of the output. It is null until the output starts.
    descriptor: TupleDesc,
    printed: Printed,
}

thread_local! {
    static STACK: RefCell<Vec<ExplainExecute>> = const { RefCell::new(Vec::new()) };
}

/// Runs `work` on the innermost EXPLAIN EXECUTE. The stack is borrowed meanwhile, so `work` must not call
/// PostgreSQL.
fn with_innermost<T>(work: impl FnOnce(&mut ExplainExecute) -> T) -> T {
    STACK.with_borrow_mut(|stack| work(stack.last_mut().expect("an EXPLAIN EXECUTE is running")))
}

/// Calls `run` with the receiver that a utility statement's output must go to. That is `client` for all but
/// EXPLAIN EXECUTE.
///
/// # Safety
/// The receiver is live, and the caller's frames own nothing.
pub(super) unsafe fn with_receiver(
    utility: Expr,
    client: *mut DestReceiver,
    run: impl Fn(*mut DestReceiver) + Copy,
) {
    if version::HAS_PER_PLAN_HOOK {
        return run(client);
    }
    let View::ExplainStmt(explain) = utility.view() else {
        return run(client);
    };
    let Some(execute) = execute_in(explain.query()) else {
        return run(client);
    };

    let running = ExplainExecute {
        nodes: Nodes { explain, execute },
        client,
        descriptor: null_mut(),
        printed: Printed::default(),
    };
    // SAFETY: the caller's promise, and the receiver outlives its use in `run`.
    unsafe {
        let mut receiver = DestReceiver {
            rStartup: Some(start),
            receiveSlot: Some(hold_row),
            rShutdown: Some(send_rows),
            rDestroy: None,
            mydest: (*client).mydest,
        };
        let receiver = &raw mut receiver;
        with_pushed_in_hook(&STACK, running, || run(receiver));
    }
}

/// The EXECUTE that the node is, alone or under CREATE TABLE AS.
fn execute_in(node: Expr) -> Option<ExecuteStmt> {
    match node.view() {
        View::Query(query) => execute_in(query.utility()?),
        View::CreateTableAs(create) => execute_in(create.query()),
        View::ExecuteStmt(execute) => Some(execute),
        _ => None,
    }
}

/// Writes the section, if the execution that ends is one that EXPLAIN EXECUTE prints.
///
/// # Safety
/// As for `ExecutorEnd_hook`.
pub(super) unsafe fn note_executor_end(execution: Execution) {
    let nodes = STACK.with_borrow(|stack| stack.last().map(|running| running.nodes));
    let Some(Nodes { explain, execute }) = nodes else {
        return;
    };
    // SAFETY: the caller's promise.
    unsafe {
        guarded(|| {
            if !is_run_of(execute, execution) {
                return;
            }
            let output = Output::apart(explain, execution);
            let section = output.capture(|| crate::explain::write(execution.plan(), output));
            let format = output.format();
            with_innermost(|running| {
                running.printed.format = format;
                running.printed.sections.push(section);
            });
        });
    }
}

/// Whether this is an execution of the prepared statement itself, and not of a query in one of its functions.
/// Only `ExplainExecuteQuery` passes on the prepared text without copying it, so the text's address tells.
fn is_run_of(execute: ExecuteStmt, execution: Execution) -> bool {
    // SAFETY: the node is live while its statement runs, and a prepared statement has a plan source.
    unsafe {
        let name = (*execute.as_ptr()).name;
        let Some(prepared) = pg_sys::FetchPreparedStatement(name, false).as_ref() else {
            return false;
        };
        (*prepared.plansource).query_string == execution.source_text().as_ptr()
    }
}

/// The receiver's `rStartup`. It starts the client's receiver, and keeps the columns for `send_rows`.
unsafe extern "C-unwind" fn start(_: *mut DestReceiver, command: c_int, descriptor: TupleDesc) {
    with_innermost(|running| running.descriptor = descriptor);
    let client = with_innermost(|running| running.client);
    // SAFETY: the arguments go on unchanged.
    unsafe {
        if let Some(start_client) = (*client).rStartup {
            start_client(client, command, descriptor);
        }
    }
}

/// The receiver's `receiveSlot`. It copies the row, and sends nothing.
unsafe extern "C-unwind" fn hold_row(slot: *mut TupleTableSlot, _: *mut DestReceiver) -> bool {
    // SAFETY: EXPLAIN sends virtual rows of one column, which is laid out like bytea.
    unsafe {
        guarded(|| {
            let value = *(*slot).tts_values;
            let row = Vec::<u8>::from_datum(value, false).unwrap_or_default();
            with_innermost(|running| running.printed.rows.push(row));
        });
    }
    true
}

/// The receiver's `rShutdown`. It sends the client the rows that were held back, with the sections in them.
unsafe extern "C-unwind" fn send_rows(_: *mut DestReceiver) {
    let client = with_innermost(|running| running.client);
    let descriptor = with_innermost(|running| running.descriptor);
    // SAFETY: the client has been started with this descriptor, and gets rows that fit it.
    unsafe {
        guarded(|| {
            let rows = with_innermost(|running| running.printed.with_sections());
            let slot =
                pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            let mut output = pg_sys::TupOutputState { slot, dest: client };
            for row in rows {
                if let Some(mut value) = row.into_datum() {
                    let mut is_null = false;
                    pg_sys::do_tup_output(&mut output, &raw mut value, &raw mut is_null);
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
        });
        if let Some(shut_down_client) = (*client).rShutdown {
            shut_down_client(client);
        }
    }
}
