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
    /// The run begins.
    fn begin(&mut self) -> Look;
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

#[derive(Clone, Copy, PartialEq)]
pub enum Look {
    After(Duration),
    /// After this many calls of nodes, or else before the first row is passed on.
    AfterCalls(u32),
    Never,
}

pub enum Verdict {
    GoOn(Look),
    Answer(Winner),
}

struct Watch {
    execution: Execution,
    state: *mut EState,
    /// The plan that PostgreSQL has passed to the executor, which gets it back at the end.
    given: Statement,
    /// The plan that has been started, and its top node.
    started: (Statement, NodeState),
    supervisor: RefCell<Box<dyn Supervisor>>,
    has_begun: Cell<bool>,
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
}

/// # Safety
/// The result must not be used once the executor's memory is gone.
unsafe fn find<'a>(state: *mut EState) -> Option<&'a Watch> {
    let found = |all: &Vec<Rc<Watch>>| all.iter().rfind(|own| own.state == state).map(Rc::as_ptr);
    // SAFETY: only `forget` drops a watch.
    WATCHES.with_borrow(found).map(|watch| unsafe { &*watch })
}

unsafe extern "C-unwind" fn forget(state: *mut c_void) {
    WATCHES.with_borrow_mut(|all| all.retain(|own| own.state != state.cast()));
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
        ((*callback).func, (*callback).arg) = (Some(forget as _), state.cast());
        pg_sys::MemoryContextRegisterResetCallback((*state).es_query_cxt, callback);
        let started = (execution.plan(), NodeState((*execution.0).planstate));
        let (supervisor, (has_begun, running, winner)) = (supervisor.into(), Default::default());
        let watch =
            Watch { execution, state, given, started, supervisor, has_begun, running, winner };
        WATCHES.with_borrow_mut(|all| all.push(Rc::new(watch)));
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
        let (plan, top) = watch.started;
        let is_fetch = count > 0
            && pg_sys::ActivePortal.as_ref().is_some_and(|own| own.queryDesc == execution.0);
        let reading = match (*(*execution.0).dest).mydest {
            CommandDest::DestCopyOut => Reading::Copy,
            _ if is_fetch || !is_forward => Reading::InParts,
            _ => Reading::AtOnce,
        };
        let is_first = !watch.has_begun.replace(true);
        if is_first
            && let Ok(Some(referee)) =
                guarded(|| watch.call(|| watch.supervisor.borrow_mut().begin(reading)))
        {
            let source = top.outer().filter(|_| plan.writes()).unwrap_or(top);
            let wanted = Some(count as usize).filter(|&count| count > 0 && !plan.writes());
            let running = || WatchedRun::new(Nodes::below(source), referee, wanted);
            guarded(|| watch.running.get_or_init(running).take_over());
        }
        let started = Instant::now();
        watch.noting_failure(run);
        guarded(|| {
            let (time, winner) = (started.elapsed(), watch.winner.borrow());
            let watched = watch.running.get().filter(|_| is_first);
            let give_way =
                || watched.map_or(Duration::ZERO, |own| own.referee.borrow_mut().give_way());
            let rows = if is_forward { (*watch.state).es_processed } else { 0 };
            let is_last = is_forward && (count == 0 || rows < count || plan.writes());
            let (raced, is_whole) = (winner.is_none().then(give_way), count == 0);
            let portion = Portion { rows, is_last, is_whole, time, raced };
            let _ = watch.call(|| watch.supervisor.borrow_mut().has_read(portion));
            // Until the executor ends, EXPLAIN and other extensions find the plan that has answered.
            if let Some(winner) = winner.as_ref().filter(|_| is_whole) {
                (*execution.0).planstate = winner.nodes_to_show(top.0);
                (*execution.0).plannedstmt = winner.plan.0;
            }
        });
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
        let (given, (plan, top)) = (watch.given, watch.started);
        ((*execution.0).plannedstmt, (*execution.0).planstate) = (plan.0, top.0);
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
    pub fn count_rows(&self, is_on: bool) {
        if is_on { self.running.nodes.start_counting() } else { self.running.nodes.stop_counting() }
    }

    pub fn work(&self) -> Vec<NodeWork> {
        self.running.nodes.work(Some(self.running.held_count()))
    }
}
