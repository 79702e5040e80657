//! Gets qjoin's section into EXPLAIN EXECUTE before PostgreSQL 18.
//!
//! No hook sees that statement's `ExplainState`. So the section is written apart when each plan's
//! executor ends, and put into the output on its way to the client.

use crate::pg::executor::explain::Output;
use crate::pg::executor::explain_format::Format;
use crate::pg::{Statement, Wrap, guarded, on_error};
use pgrx::pg_sys::{
    self, DestReceiver, ExplainStmt, Node, NodeTag, QueryDesc, TupleDesc, TupleTableSlot,
};
use pgrx::{FromDatum, IntoDatum};
use std::cell::RefCell;
use std::ffi::c_int;

/// An EXPLAIN EXECUTE that is under way.
struct ExplainExecute {
    statement: *mut ExplainStmt,
    execute: *mut pg_sys::ExecuteStmt,
    client: *mut DestReceiver,
    descriptor: TupleDesc,
    format: Format,
    /// One for each plan. Rules can give a statement several.
    sections: Vec<Vec<u8>>,
    rows: Vec<Vec<u8>>,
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
/// `utility` is a live utility statement, and the caller's frames own nothing.
pub(super) unsafe fn with_receiver(
    utility: *mut Node,
    client: *mut DestReceiver,
    run: impl Fn(*mut DestReceiver) + Copy,
) {
    // SAFETY: the cast follows the tag, and the receiver outlives its use in `run`.
    unsafe {
        let statement = utility.cast::<ExplainStmt>();
        let is_explain = (*utility).type_ == NodeTag::T_ExplainStmt;
        let execute = if is_explain { execute_in((*statement).query) } else { None };
        let Some(execute) = execute else { return run(client) };

        STACK.with_borrow_mut(|stack| {
            stack.push(ExplainExecute {
                statement,
                execute,
                client,
                descriptor: std::ptr::null_mut(),
                format: Format::Text,
                sections: Vec::new(),
                rows: Vec::new(),
            })
        });
        let mut receiver = DestReceiver {
            rStartup: Some(start),
            receiveSlot: Some(hold_row),
            rShutdown: Some(send_rows),
            rDestroy: None,
            mydest: (*client).mydest,
        };
        let receiver = &raw mut receiver;
        let end = || drop(STACK.with_borrow_mut(Vec::pop));
        on_error(|| run(receiver), end);
        end();
    }
}

/// The EXECUTE that the node is, alone or under CREATE TABLE AS.
unsafe fn execute_in(node: *mut Node) -> Option<*mut pg_sys::ExecuteStmt> {
    // SAFETY: the node is null or live, and each cast follows its tag.
    unsafe {
        match node.as_ref()?.type_ {
            NodeTag::T_Query => execute_in((*node.cast::<pg_sys::Query>()).utilityStmt),
            NodeTag::T_CreateTableAsStmt => {
                execute_in((*node.cast::<pg_sys::CreateTableAsStmt>()).query)
            }
            NodeTag::T_ExecuteStmt => Some(node.cast()),
            _ => None,
        }
    }
}

/// Writes the section, if the execution that ends is one that EXPLAIN EXECUTE prints.
///
/// # Safety
/// As for `ExecutorEnd_hook`.
pub(super) unsafe fn note_executor_end(execution: *mut QueryDesc) {
    let running = STACK.with_borrow(|stack| stack.last().map(|top| (top.statement, top.execute)));
    let Some((statement, execute)) = running else { return };
    // SAFETY: the nodes are live while their statement runs.
    unsafe {
        guarded(|| {
            // Only `ExplainExecuteQuery` passes on the prepared text itself, and not a copy.
            let prepared = pg_sys::FetchPreparedStatement((*execute).name, false);
            if prepared.is_null()
                || (*(*prepared).plansource).query_string != (*execution).sourceText
            {
                return;
            }
            let output = Output::apart((*statement).options, execution);
            let plan = Statement::wrap((*execution).plannedstmt);
            let section = output.capture(|| crate::explain::write(plan, output));
            innermost(|running| {
                running.format = output.format();
                running.sections.push(section);
            });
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
            innermost(|running| running.rows.push(row));
        });
    }
    true
}

unsafe extern "C-unwind" fn send_rows(_: *mut DestReceiver) {
    let (client, descriptor) = innermost(|running| (running.client, running.descriptor));
    // SAFETY: the client has been started with this descriptor, and gets rows that fit it.
    unsafe {
        guarded(|| {
            let rows = innermost(|running| running.format.insert(&running.rows, &running.sections));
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
