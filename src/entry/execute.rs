//! Gets qjoin's section into EXPLAIN EXECUTE before PostgreSQL 18.
//!
//! No hook sees that statement's `ExplainState`. So the section is written apart when each plan's
//! executor ends, and put into the output on its way to the client.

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

/// An EXPLAIN EXECUTE that is under way.
struct ExplainExecute {
    statement: ExplainStmt,
    execute: ExecuteStmt,
    client: *mut DestReceiver,
    descriptor: TupleDesc,
    printed: Printed,
}

thread_local! {
    static STACK: RefCell<Vec<ExplainExecute>> = const { RefCell::new(Vec::new()) };
}

fn innermost<T>(work: impl FnOnce(&mut ExplainExecute) -> T) -> T {
    STACK.with_borrow_mut(|stack| work(stack.last_mut().expect("an EXPLAIN EXECUTE is running")))
}

/// Calls `run` with the receiver that the statement's output must go to.
///
/// # Safety
/// The receiver is live, and the caller's frames own nothing.
pub(super) unsafe fn with_receiver(
    utility: Expr,
    client: *mut DestReceiver,
    run: impl Fn(*mut DestReceiver) + Copy,
) {
    let (statement, execute) = match utility.view() {
        _ if version::HAS_PER_PLAN_HOOK => return run(client),
        View::ExplainStmt(own) if let Some(execute) = execute_in(own.query()) => (own, execute),
        _ => return run(client),
    };
    let (descriptor, printed) = Default::default();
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
        let running = ExplainExecute { statement, execute, client, descriptor, printed };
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
    let running = STACK.with_borrow(|stack| stack.last().map(|top| (top.statement, top.execute)));
    let Some((statement, execute)) = running else { return };
    // SAFETY: the nodes are live while their statement runs.
    unsafe {
        guarded(|| {
            // Only `ExplainExecuteQuery` passes on the prepared text itself, and not a copy.
            let prepared = pg_sys::FetchPreparedStatement((*execute.as_ptr()).name, false).as_ref();
            let text = execution.source_text().as_ptr();
            if prepared.is_some_and(|own| (*own.plansource).query_string == text) {
                let output = Output::apart(statement, execution);
                let section = output.capture(|| crate::explain::write(execution.plan(), output));
                innermost(|running| running.printed.format = output.format());
                innermost(|running| running.printed.sections.push(section));
            }
        });
    }
}

unsafe extern "C-unwind" fn start(_: *mut DestReceiver, command: c_int, descriptor: TupleDesc) {
    let client = innermost(|running| {
        running.descriptor = descriptor;
        running.client
    });
    // SAFETY: the arguments go on unchanged.
    unsafe {
        if let Some(start) = (*client).rStartup {
            start(client, command, descriptor);
        }
    }
}

unsafe extern "C-unwind" fn hold_row(slot: *mut TupleTableSlot, _: *mut DestReceiver) -> bool {
    // SAFETY: EXPLAIN sends virtual rows of one column, which is laid out like bytea.
    unsafe {
        guarded(|| {
            let row = Vec::<u8>::from_datum(*(*slot).tts_values, false).unwrap_or_default();
            innermost(|running| running.printed.rows.push(row));
        });
    }
    true
}

unsafe extern "C-unwind" fn send_rows(_: *mut DestReceiver) {
    let (client, descriptor) = innermost(|running| (running.client, running.descriptor));
    // SAFETY: the client has been started with this descriptor, and gets rows that fit it.
    unsafe {
        guarded(|| {
            let rows = innermost(|running| running.printed.with_sections());
            let slot =
                pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            let mut output = pg_sys::TupOutputState { slot, dest: client };
            for mut datum in rows.into_iter().filter_map(IntoDatum::into_datum) {
                pg_sys::do_tup_output(&mut output, &raw mut datum, [false].as_mut_ptr());
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
        });
        if let Some(shut_down) = (*client).rShutdown {
            shut_down(client);
        }
    }
}
