//! Watches a running plan, so that another one can answer in its place.
//!
//! The first call of the node that gives the rows goes to `hold_rows`, which runs the plan and keeps
//! its rows back. A timer redirects all other nodes to `checkpoint`, so until it rings no row costs
//! anything more. There the plan is paused, and a [`Referee`] may race others. If one wins, `checkpoint`
//! jumps back to `hold_rows`, and the nodes that it leaves are only ever ended. Either way `replay`
//! then hands the rows to whatever is above: the client, a function, or `ModifyTable`.

pub mod held_rows;
pub mod rival;
pub mod running;

use crate::pg::executor::execution::Execution;
use crate::pg::executor::states::{NodeState, NodeWork, Nodes};
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::utils::clock::Instant;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::scoped::in_memory;
use crate::pg::utils::sql_state::SqlState;
use crate::pg::utils::unwind::{OwnPanic, catch_own_panic, guarded, on_error};
use pgrx::pg_sys::{self, CommandDest, EState};
use rival::Winner;
use running::WatchedRun;
use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::c_void;
use std::rc::Rc;
use std::time::Duration;

/// Follows one execution.
pub trait Supervisor {
    /// The first rows are about to be asked for. A referee is returned only if no node of the plan is one
    /// that [`cannot_be_left`].
    fn begin(&mut self, reading: Reading) -> Option<Box<dyn Referee>>;
    /// A call for rows has returned.
    fn has_read(&mut self, portion: Portion);
    /// The plan has raised an error after running for this time. That error is on its way, so this must
    /// read no catalog.
    fn has_failed(&mut self, code: SqlState, time: Duration);
    /// The execution ends without an error. Its transaction may have failed, so this must read no catalog.
    fn end(&mut self);
    /// The executor's memory is being freed, whether it has ended, failed, or its session is exiting. This must
    /// read no catalog, and nothing of the execution or its plans.
    fn has_vanished(&mut self);
}

/// What one call for rows has given and taken.
pub struct Portion {
    /// Returned, or written.
    pub rows: u64,
    /// There are no more.
    pub is_last: bool,
    /// The caller has asked for all at once. Otherwise a plan starts no workers.
    pub is_whole: bool,
    pub time: Duration,
    /// The part of that which rivals took in vain. `None` if one has answered.
    pub raced: Option<Duration>,
}

/// How the caller reads a plan's rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    AtOnce,
    /// Through a cursor, or some rows at a time.
    InParts,
    /// `COPY TO` shows the rows that come before an error.
    Copy,
}

/// Whether such a node cannot be left halfway, or would not give the same rows again.
pub fn cannot_be_left(node: Plan) -> bool {
    use pg_sys::NodeTag::*;
    [T_LockRows, T_ForeignScan, T_CustomScan, T_Gather, T_GatherMerge, T_SampleScan]
        .contains(&node.tag())
}

/// Decides when to look at a run, and whether another plan answers.
pub trait Referee {
    /// The run begins. Returns when to look at it first.
    fn begin(&mut self) -> Look;
    /// The run has paused, as was asked for.
    fn look(&mut self, run: &Paused) -> Verdict;
    /// Whether it is worth holding back many rows.
    fn is_in_doubt(&self) -> bool {
        false
    }
    /// No other plan has answered, and none can any more. The first has not failed so far.
    /// Returns the time that rivals have had.
    fn give_way(&mut self) -> Duration {
        Duration::ZERO
    }
}

/// When a referee wants to see the run.
#[derive(Clone, Copy, PartialEq)]
pub enum Look {
    After(Duration),
    /// After this many calls of nodes, or else before the first row is passed on.
    AfterCalls(u32),
    Never,
}

/// What a referee makes of a paused run.
pub enum Verdict {
    GoOn(Look),
    /// The first plan is left where it is, and this one's rows are the result.
    Answer(Winner),
}

/// One execution that has a supervisor.
struct Watch {
    execution: Execution,
    state: *mut EState,
    /// The plan that PostgreSQL has passed to the executor, which gets it back at the end.
    given: Statement,
    /// The plan that has been started, which is the given one or its replacement.
    started: Statement,
    /// The top node of that plan.
    top: NodeState,
    supervisor: RefCell<Box<dyn Supervisor>>,
    /// Rows have been asked for.
    has_begun: Cell<bool>,
    /// Empty unless the run has a referee.
    running: OnceCell<WatchedRun>,
    winner: RefCell<Option<Winner>>,
}

thread_local! {
    /// One for each watched executor whose memory exists.
    static WATCHES: RefCell<Vec<Rc<Watch>>> = const { RefCell::new(Vec::new()) };
}

impl Watch {
    /// Runs a supervisor's or a referee's code. What that allocates is freed with the executor.
    fn call<T>(&self, work: impl FnOnce() -> T) -> Result<T, OwnPanic> {
        // SAFETY: they change only the nodes of plans that they have made.
        unsafe { in_memory((*self.state).es_query_cxt, || catch_own_panic(work)) }
    }

    /// Calls a step of the executor, and tells the supervisor if that raises an error.
    ///
    /// # Safety
    /// An error may jump over the caller's frame.
    unsafe fn noting_failure(&self, step: impl FnOnce() + Copy) {
        let started = Instant::now();
        // SAFETY: the caller's promise. The error's code can be read until it is raised again.
        unsafe {
            on_error(step, || {
                let code = SqlState::from_packed(unguarded!(geterrcode()));
                let tell = || self.supervisor.borrow_mut().has_failed(code, started.elapsed());
                guarded(|| drop(catch_own_panic(tell)));
            });
        }
    }

    /// Asks the supervisor for a referee, and if there is one, has the plan's rows held back. The caller is about
    /// to ask for `count` rows, or for all if that is 0.
    ///
    /// # Safety
    /// No row has been asked for yet. An error may jump over the caller's frame.
    unsafe fn begin(&self, reading: Reading, count: u64) {
        // SAFETY: the caller's promise.
        unsafe {
            let answer = guarded(|| self.call(|| self.supervisor.borrow_mut().begin(reading)));
            let Ok(Some(referee)) = answer else { return };

            // A write is watched below its ModifyTable node, which reads all its input whatever the count.
            let writes = self.started.writes();
            let source = match self.top.outer() {
                Some(input) if writes => input,
                _ => self.top,
            };
            let rows_wanted = if count > 0 && !writes { Some(count as usize) } else { None };
            guarded(|| {
                let new_run = || WatchedRun::new(Nodes::below(source), referee, rows_wanted);
                self.running.get_or_init(new_run).take_over();
            });
        }
    }

    /// Tells the referee, if there is one, that the first plan answers. Returns the time that rivals have had.
    fn give_way(&self) -> Duration {
        match self.running.get() {
            Some(running) => running.referee.borrow_mut().give_way(),
            None => Duration::ZERO,
        }
    }

    /// Tells the supervisor that a call for rows has returned after `time`.
    fn finish_call(&self, call: Call, time: Duration) {
        let winner = self.winner.borrow();
        // SAFETY: the executor has not ended.
        let rows = if call.is_forward { unsafe { (*self.state).es_processed } } else { 0 };
        let is_whole = call.count == 0;
        let is_last = call.is_forward && (is_whole || rows < call.count || self.started.writes());
        // Only the first call can have a race.
        let raced = if winner.is_some() {
            None
        } else if call.is_first {
            Some(self.give_way())
        } else {
            Some(Duration::ZERO)
        };
        let portion = Portion { rows, is_last, is_whole, time, raced };
        let _ = self.call(|| self.supervisor.borrow_mut().has_read(portion));

        // Until the executor ends, EXPLAIN and other extensions find the plan that has answered. The executor
        // itself must not, so this is done only if it will not be called for more rows.
        if let Some(winner) = &*winner
            && is_whole
        {
            // SAFETY: neither executor has ended, and `end` puts the first plan back.
            unsafe {
                (*self.execution.0).planstate = winner.nodes_to_show(self.top.0);
                (*self.execution.0).plannedstmt = winner.plan.0;
            }
        }
    }
}

/// One call of `ExecutorRun`.
#[derive(Clone, Copy)]
struct Call {
    is_first: bool,
    is_forward: bool,
    /// The rows that it asks for, or 0 for all.
    count: u64,
}

/// The watch of an executor, if it has one. The newest is the likeliest, so the search goes backwards.
///
/// # Safety
/// The result must not be used once the executor's memory is gone.
unsafe fn find<'a>(state: *mut EState) -> Option<&'a Watch> {
    let watch = WATCHES.with_borrow(|watches| {
        watches.iter().rfind(|watch| watch.state == state).map(Rc::as_ptr)
    })?;
    // SAFETY: only `forget` drops a watch.
    Some(unsafe { &*watch })
}

/// Drops an executor's watch. PostgreSQL calls this when it frees that executor's memory, also after an error.
unsafe extern "C-unwind" fn forget(state: *mut c_void) {
    // SAFETY: the watch is only dropped below, and this frame owns nothing.
    unsafe {
        guarded(|| {
            // A session that is terminated leaves its frames as they are, with all that they have borrowed.
            let supervisor = find(state.cast()).map(|watch| watch.supervisor.try_borrow_mut());
            if let Some(Ok(mut supervisor)) = supervisor {
                let _ = catch_own_panic(|| supervisor.has_vanished());
            }
        });
    }
    WATCHES.with_borrow_mut(|watches| watches.retain(|watch| watch.state != state.cast()));
}

/// Takes charge of an execution.
///
/// # Safety
/// Its executor has just started.
pub unsafe fn attach(execution: Execution, given: Statement, supervisor: Box<dyn Supervisor>) {
    // SAFETY: the caller's promise. The callback lives in the context that calls it.
    unsafe {
        let state = (*execution.0).estate;
        let size = size_of::<pg_sys::MemoryContextCallback>();
        let callback = pg_sys::MemoryContextAllocZero((*state).es_query_cxt, size)
            .cast::<pg_sys::MemoryContextCallback>();
        (*callback).func = Some(forget as _);
        (*callback).arg = state.cast();
        pg_sys::MemoryContextRegisterResetCallback((*state).es_query_cxt, callback);

        let watch = Watch {
            execution,
            state,
            given,
            started: execution.plan(),
            top: NodeState((*execution.0).planstate),
            supervisor: RefCell::new(supervisor),
            has_begun: Cell::new(false),
            running: OnceCell::new(),
            winner: RefCell::new(None),
        };
        WATCHES.with_borrow_mut(|watches| watches.push(Rc::new(watch)));
    }
}

/// How the caller of `ExecutorRun` reads the rows. One that is no portal, such as SELECT INTO in PL/pgSQL, may
/// ask for a few rows too, but never comes back for more.
///
/// # Safety
/// The executor has started.
unsafe fn reading_of(execution: Execution, call: Call) -> Reading {
    // SAFETY: the caller's promise. The active portal is null or live.
    unsafe {
        if (*(*execution.0).dest).mydest == CommandDest::DestCopyOut {
            return Reading::Copy;
        }
        let is_fetch = call.count > 0
            && pg_sys::ActivePortal.as_ref().is_some_and(|portal| portal.queryDesc == execution.0);
        if is_fetch || !call.is_forward { Reading::InParts } else { Reading::AtOnce }
    }
}

/// Calls `run`, which is `ExecutorRun` for `count` rows, and watches it if that is sound.
///
/// # Safety
/// As for `ExecutorRun_hook`. An error may jump over the caller's frame.
pub unsafe fn run(execution: Execution, is_forward: bool, count: u64, run: impl FnOnce() + Copy) {
    // SAFETY: the executor has started.
    unsafe {
        let Some(watch) = find((*execution.0).estate) else { return run() };
        let is_first = !watch.has_begun.replace(true);
        let call = Call { is_first, is_forward, count };
        if is_first {
            watch.begin(reading_of(execution, call), count);
        }
        let started = Instant::now();
        watch.noting_failure(run);
        guarded(|| watch.finish_call(call, started.elapsed()));
    }
}

/// Calls `finish`, which is `ExecutorFinish`. That runs the rest of each CTE that writes, and so can fail by
/// its plan as a call for rows can.
///
/// # Safety
/// As for `ExecutorFinish_hook`. An error may jump over the caller's frame.
pub unsafe fn finish(execution: Execution, finish: impl FnOnce() + Copy) {
    // SAFETY: the executor has started.
    unsafe {
        match find((*execution.0).estate) {
            Some(watch) if (*watch.given.0).hasModifyingCTE => watch.noting_failure(finish),
            _ => finish(),
        }
    }
}

/// Calls `end`, which is `ExecutorEnd`.
///
/// # Safety
/// As for `ExecutorEnd_hook`. An error may jump over the caller's frame.
pub unsafe fn end(execution: Execution, end: impl FnOnce()) {
    // SAFETY: the executor has started. Its end frees the watch, and any plan but the given one.
    unsafe {
        let Some(watch) = find((*execution.0).estate) else { return end() };
        let given = watch.given;
        (*execution.0).plannedstmt = watch.started.0;
        (*execution.0).planstate = watch.top.0;
        guarded(|| {
            if let Some(winner) = watch.winner.take() {
                winner.end();
            }
            watch.supervisor.borrow_mut().end();
        });
        end();
        (*execution.0).plannedstmt = given.0;
    }
}

/// A run that waits between two calls of its nodes. What is allocated meanwhile lasts until it ends.
pub struct Paused<'a> {
    execution: Execution,
    running: &'a WatchedRun,
}

impl Paused<'_> {
    /// Starts or pauses the counting of each node's rows, which slows the run a little.
    pub fn count_rows(&self, is_on: bool) {
        if is_on { self.running.nodes.start_counting() } else { self.running.nodes.stop_counting() }
    }

    /// What each node has done while it was counted.
    pub fn work(&self) -> Vec<NodeWork> {
        self.running.nodes.work(Some(self.running.held_count()))
    }
}
