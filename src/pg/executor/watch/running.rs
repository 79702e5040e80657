//! The functions that a watched plan's nodes are redirected to. Their frames own nothing, so an error
//! or the end of a race may jump over them.

use crate::pg::executor::states::{Node, Nodes, redirect};
use crate::pg::executor::trial::is_row;
use crate::pg::executor::watch::held_rows::HeldRows;
use crate::pg::executor::watch::{Look, Paused, Referee, Verdict, Watch, find};
use crate::pg::utils::alarm::Alarm;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::host::is_exiting;
use crate::pg::utils::unwind::{Handlers, guarded, leave, on_error};
use pgrx::pg_sys::{self, PlanState, TupleTableSlot};
use std::cell::{Cell, RefCell};
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How soon to look again if the plan cannot be left where it has paused. It is a race's shortest step.
const RETRY: Duration = Duration::from_millis(1);

static ALARM: Alarm = Alarm::new(ring);
/// The run that the alarm is set for. A function in one statement can run another.
static INNERMOST: AtomicPtr<WatchedRun> = AtomicPtr::new(null_mut());

/// A plan whose rows are being held back, or have been.
pub(super) struct WatchedRun {
    /// The node that gives the rows, and those below it. For a write, that is the input of `ModifyTable`.
    pub nodes: Nodes,
    pub referee: RefCell<Box<dyn Referee>>,
    /// The first plan must compute no more rows than its caller reads. `None` if that reads all.
    rows_wanted: Option<usize>,
    held: RefCell<HeldRows>,
    /// The first plan has given its last row, and must not be called again.
    has_ended: Cell<bool>,
    next_look: Cell<NextLook>,
    /// The error handlers that were in place when the first plan was called.
    handlers: Cell<Handlers>,
    /// The slot in which a held row, or a winner's, is handed on. It is null until the replay begins.
    stored_slot: Cell<*mut TupleTableSlot>,
    /// A write gets a copy in this virtual slot, which suits expressions that were compiled for any kind.
    /// It is null for a statement that only reads.
    writing_slot: Cell<*mut TupleTableSlot>,
}

/// When the referee wants to see the run again.
#[derive(Clone, Copy)]
struct NextLook {
    look: Look,
    asked_at: Instant,
}

impl NextLook {
    fn from_now(look: Look) -> Self {
        Self { look, asked_at: Instant::now() }
    }
}

/// The alarm's handler. It makes the innermost run pause at its next call of a node.
extern "C" fn ring() {
    if is_exiting() {
        return;
    }
    // SAFETY: until the process exits, a run is the innermost only while `hold_rows` is on the stack for it.
    if let Some(innermost) = unsafe { INNERMOST.load(SeqCst).as_ref() } {
        innermost.nodes.intercept(checkpoint);
    }
}

impl WatchedRun {
    pub fn new(nodes: Nodes, referee: Box<dyn Referee>, rows_wanted: Option<usize>) -> Self {
        Self {
            nodes,
            referee: RefCell::new(referee),
            rows_wanted,
            held: RefCell::default(),
            has_ended: Cell::new(false),
            next_look: Cell::new(NextLook::from_now(Look::Never)),
            handlers: Cell::new(Handlers::now()),
            stored_slot: Cell::new(null_mut()),
            writing_slot: Cell::new(null_mut()),
        }
    }

    /// Makes the first call for a row go to `hold_rows`. The run must be in its watch by now.
    pub fn take_over(&self) {
        let source = self.nodes.top();
        // SAFETY: the node is live.
        unsafe { redirect(source.state.0, source.next_row, hold_rows) }
    }

    pub fn held_count(&self) -> usize {
        self.held.borrow().rows.len()
    }

    /// Arranges for the run to pause when the referee has asked for that.
    fn schedule(&self, look: Look) {
        self.next_look.set(NextLook::from_now(look));
        match look {
            Look::After(delay) => ALARM.set(delay, Duration::ZERO),
            Look::AfterCalls(_) => self.nodes.intercept(checkpoint),
            Look::Never => self.nodes.stop_counting(),
        }
    }

    /// Stops watching this run, and gives the alarm back to `outer`, the run further out, unless that is null.
    fn stop(&self, outer: *mut WatchedRun) {
        ALARM.clear();
        INNERMOST.store(outer, SeqCst);
        self.nodes.stop_intercepting(checkpoint);

        // SAFETY: the outer run is still on the stack.
        let Some(outer) = (unsafe { outer.as_ref() }) else { return };
        let NextLook { look, asked_at } = outer.next_look.get();
        if let Look::After(delay) = look {
            match delay.checked_sub(asked_at.elapsed()) {
                Some(time_left) => ALARM.set(time_left, Duration::ZERO),
                None => ring(),
            }
        }
    }

    /// Whether the first plan's next row is to be held back too.
    fn holds_another_row(&self) -> bool {
        self.next_look.get().look != Look::Never
            && Some(self.held_count()) != self.rows_wanted
            && self.held.borrow().has_room(|| self.referee.borrow().is_in_doubt())
    }

    /// Runs the first plan until it ends, or its rows must be passed on.
    ///
    /// # Safety
    /// An error, or the end of a race, may jump over the caller's frame.
    unsafe fn fill(&self, watch: &Watch) {
        let source = self.nodes.top();
        self.handlers.set(Handlers::now());
        // SAFETY: the node is live, and so is the slot that it returns.
        unsafe {
            guarded(|| self.schedule(self.referee.borrow_mut().begin()));
            while self.holds_another_row() {
                let slot = (source.next_row)(source.state.0);
                if !is_row(slot) {
                    self.has_ended.set(true);
                    break;
                }
                // An error would jump over a borrow's guard, and leave the cell borrowed.
                (*self.held.as_ptr()).add(slot);
            }
            // The plan has made fewer calls than the referee was waiting for, so this is its last chance.
            if let Look::AfterCalls(_) = self.next_look.get().look {
                self.nodes.stop_intercepting(checkpoint);
                guarded(|| self.look(watch));
            }
        }
    }

    /// Shows the paused run to the referee. Returns true if another plan has won.
    fn look(&self, watch: &Watch) -> bool {
        self.next_look.set(NextLook::from_now(Look::Never));
        let paused = Paused { execution: watch.execution, running: self };
        match watch.call(|| self.referee.borrow_mut().look(&paused)) {
            Ok(Verdict::Answer(winner)) => *watch.winner.borrow_mut() = Some(winner),
            Ok(Verdict::GoOn(look)) => self.schedule(look),
            // The referee has a bug, but the first plan is still sound.
            Err(_) => self.schedule(Look::Never),
        }
        watch.winner.borrow().is_some()
    }

    /// Whether a jump from a call of `node` back to `hold_rows` is safe.
    fn can_leave_at(&self, node: &Node, watch: &Watch) -> bool {
        // A jump must pass no `PG_TRY`.
        if Handlers::now() != self.handlers.get() {
            return false;
        }
        // A write goes on to use the first plan's subplans, in RETURNING and to recheck a row, so none of those
        // may be left halfway.
        node.is_in_main_tree || !watch.started.writes() || self.nodes.has_only_ctes(watch.top)
    }
}

/// Finds the watch and the run that a node belongs to.
///
/// # Safety
/// The node has been redirected.
unsafe fn watch_of<'a>(state: *mut PlanState) -> (&'a Watch, &'a WatchedRun) {
    // SAFETY: the caller's promise. Only a running watch redirects nodes, and it outlives them.
    unsafe {
        let watch = find((*state).state).unwrap_unchecked();
        (watch, watch.running.get().unwrap_unchecked())
    }
}

/// Takes the first call for a row. It runs the plan with its rows held back, and then hands over to `replay`.
unsafe extern "C-unwind" fn hold_rows(source: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this for a node that `take_over` has redirected.
    unsafe {
        let (watch, running) = watch_of(source);
        let executor = (*source).state;
        let memory = pg_sys::CurrentMemoryContext;
        let direction = (*executor).es_direction;

        let outer = INNERMOST.swap(std::ptr::from_ref(running).cast_mut(), SeqCst);
        let was_left = on_error(|| running.fill(watch), || running.stop(outer));
        if was_left {
            // The calls that the jump has passed would have put these back.
            pg_sys::CurrentMemoryContext = memory;
            (*executor).es_direction = direction;
            running.nodes.stop_timers();
        }
        running.stop(outer);
        running.nodes.stop_counting();

        let columns = (*source).ps_ResultTupleDesc;
        let new_slot = |kind| unguarded!(ExecInitExtraTupleSlot(executor, columns, kind));
        if watch.started.writes() {
            running.writing_slot.set(new_slot(&raw const pg_sys::TTSOpsVirtual));
        }
        running.stored_slot.set(new_slot(&raw const pg_sys::TTSOpsMinimalTuple));
        redirect(source, hold_rows, replay);
        replay(source)
    }
}

/// Gives the next of the winner's rows, or else of the held ones. When those run out, the first plan goes on.
unsafe extern "C-unwind" fn replay(source: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this for a node that `hold_rows` has redirected. The slots fit its rows.
    unsafe {
        // This is `CHECK_FOR_INTERRUPTS`, which every node must call.
        if std::ptr::read_volatile(&raw const pg_sys::InterruptPending) != 0 {
            unguarded!(ProcessInterrupts());
        }
        let (watch, running) = watch_of(source);
        let stored = running.stored_slot.get();
        if let Some(winner) = &*watch.winner.as_ptr() {
            let is_forward = true;
            let copies = false;
            if !unguarded!(tuplestore_gettupleslot(winner.rows, is_forward, copies, stored)) {
                return null_mut();
            }
        } else if let Some(row) = (*running.held.as_ptr()).rows.pop_front() {
            let slot_frees_it = true;
            unguarded!(ExecStoreMinimalTuple(row, stored, slot_frees_it));
        } else if running.has_ended.get() {
            return null_mut();
        } else {
            let next_row = running.nodes.top().next_row;
            redirect(source, replay, next_row);
            return next_row(source);
        }

        let for_writing = running.writing_slot.get();
        if !for_writing.is_null()
            && let Some(copy_slot) = pg_sys::TTSOpsVirtual.copyslot
        {
            copy_slot(for_writing, stored);
            return for_writing;
        }
        stored
    }
}

/// Takes the call of a node at which the run pauses. Unless another plan wins, it then makes that call.
unsafe extern "C-unwind" fn checkpoint(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this for a node that `intercept` has redirected, inside `fill`.
    unsafe {
        let (watch, running) = watch_of(state);
        let node = running.nodes.all.iter().find(|node| node.state.0 == state).unwrap_unchecked();
        let NextLook { look, asked_at } = running.next_look.get();
        if let Look::AfterCalls(calls) = look
            && calls > 0
        {
            running.next_look.set(NextLook { look: Look::AfterCalls(calls - 1), asked_at });
            return (node.next_row)(state);
        }

        running.nodes.stop_intercepting(checkpoint);
        if running.can_leave_at(node, watch) {
            let has_winner = guarded(|| running.look(watch));
            if has_winner {
                leave();
            }
        } else {
            let retry = match look {
                Look::AfterCalls(_) => look,
                Look::After(_) | Look::Never => Look::After(RETRY),
            };
            guarded(|| running.schedule(retry));
        }
        (node.next_row)(state)
    }
}
