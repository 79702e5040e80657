//! The functions that a watched plan's nodes are redirected to. Their frames own nothing, so an error
//! or the end of a race may jump over them.

use crate::pg::executor::states::{Nodes, redirect};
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

/// How soon to look again if the plan cannot be left where it has paused.
const RETRY: Duration = Duration::from_millis(1);

static ALARM: Alarm = Alarm::new(ring);
/// The run that the alarm is set for. A function in one statement can run another.
static INNERMOST: AtomicPtr<WatchedRun> = AtomicPtr::new(null_mut());

pub(super) struct WatchedRun {
    pub nodes: Nodes,
    pub referee: RefCell<Box<dyn Referee>>,
    /// The first plan must compute no more rows than its caller reads.
    rows_wanted: Option<usize>,
    held: RefCell<HeldRows>,
    has_ended: Cell<bool>,
    /// With the time at which it was asked for.
    next_look: Cell<(Look, Instant)>,
    handlers: Cell<Handlers>,
    /// For the stored rows, and for a write a virtual slot, which suits expressions compiled for any kind.
    slots: Cell<[*mut TupleTableSlot; 2]>,
}

extern "C" fn ring() {
    // SAFETY: a run is the innermost only while `hold_rows` is on the stack for it, or the process exits.
    let innermost = (!is_exiting()).then(|| unsafe { INNERMOST.load(SeqCst).as_ref() });
    innermost.flatten().inspect(|running| running.nodes.intercept(checkpoint, true));
}

impl WatchedRun {
    pub fn new(nodes: Nodes, referee: Box<dyn Referee>, rows_wanted: Option<usize>) -> Self {
        Self {
            nodes,
            referee: RefCell::new(referee),
            rows_wanted,
            held: RefCell::default(),
            has_ended: Cell::new(false),
            next_look: Cell::new((Look::Never, Instant::now())),
            handlers: Cell::new(Handlers::now()),
            slots: Cell::new([null_mut(); 2]),
        }
    }

    pub fn take_over(&self) {
        let source = &self.nodes.0[0];
        // SAFETY: the node is live.
        unsafe { redirect(source.state.0, source.next_row, hold_rows) }
    }

    pub fn held_count(&self) -> usize {
        self.held.borrow().rows.len()
    }

    fn schedule(&self, look: Look) {
        self.next_look.set((look, Instant::now()));
        match look {
            Look::After(delay) => ALARM.set(delay, Duration::ZERO),
            Look::AfterCalls(_) => self.nodes.intercept(checkpoint, true),
            Look::Never => self.nodes.stop_counting(),
        }
    }

    /// Gives the alarm back to the run further out.
    fn stop(&self, outer: *mut WatchedRun) {
        ALARM.clear();
        INNERMOST.store(outer, SeqCst);
        self.nodes.intercept(checkpoint, false);
        // SAFETY: the outer run is still on the stack.
        let outer = unsafe { outer.as_ref() };
        if let Some((Look::After(delay), since)) = outer.map(|own| own.next_look.get()) {
            match delay.checked_sub(since.elapsed()) {
                Some(delay) => ALARM.set(delay, Duration::ZERO),
                None => ring(),
            }
        }
    }

    /// Runs the first plan until it ends, or its rows must be passed on.
    unsafe fn fill(&self, watch: &Watch) {
        let source = &self.nodes.0[0];
        self.handlers.set(Handlers::now());
        // SAFETY: the node is live, and so is the slot that it returns.
        unsafe {
            guarded(|| self.schedule(self.referee.borrow_mut().begin()));
            while self.next_look.get().0 != Look::Never
                && Some(self.held_count()) != self.rows_wanted
                && self.held.borrow().has_room(|| self.referee.borrow().is_in_doubt())
            {
                let slot = (source.next_row)(source.state.0);
                if !is_row(slot) {
                    self.has_ended.set(true);
                    break;
                }
                (*self.held.as_ptr()).add(slot);
            }
            if let (Look::AfterCalls(_), _) = self.next_look.get() {
                self.nodes.intercept(checkpoint, false);
                guarded(|| self.look(watch));
            }
        }
    }

    /// True if another plan has won.
    fn look(&self, watch: &Watch) -> bool {
        self.next_look.set((Look::Never, Instant::now()));
        let paused = Paused { execution: watch.execution, running: self };
        match watch.call(|| self.referee.borrow_mut().look(&paused)) {
            Ok(Verdict::Answer(winner)) => *watch.winner.borrow_mut() = Some(winner),
            Ok(Verdict::GoOn(look)) => self.schedule(look),
            Err(_) => self.schedule(Look::Never),
        }
        watch.winner.borrow().is_some()
    }
}

/// # Safety
/// The node has been redirected.
unsafe fn watch_of<'a>(state: *mut PlanState) -> (&'a Watch, &'a WatchedRun) {
    // SAFETY: the caller's promise. Only a running watch redirects nodes, and it outlives them.
    unsafe {
        let watch = find((*state).state).unwrap_unchecked();
        (watch, watch.running.get().unwrap_unchecked())
    }
}

unsafe extern "C-unwind" fn hold_rows(source: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this for a node that `take_over` has redirected.
    unsafe {
        let ((watch, running), state) = (watch_of(source), (*source).state);
        let (memory, direction) = (pg_sys::CurrentMemoryContext, (*state).es_direction);
        let outer = INNERMOST.swap(std::ptr::from_ref(running).cast_mut(), SeqCst);
        if on_error(|| running.fill(watch), || running.stop(outer)) {
            (pg_sys::CurrentMemoryContext, (*state).es_direction) = (memory, direction);
            running.nodes.stop_timers();
        }
        running.stop(outer);
        running.nodes.stop_counting();

        let slot =
            |kind| unguarded!(ExecInitExtraTupleSlot(state, (*source).ps_ResultTupleDesc, kind));
        let kind = watch.started.0.writes().then_some(&raw const pg_sys::TTSOpsVirtual);
        let for_writing = kind.map_or(null_mut(), slot);
        running.slots.set([slot(&raw const pg_sys::TTSOpsMinimalTuple), for_writing]);
        redirect(source, hold_rows, replay);
        replay(source)
    }
}

unsafe extern "C-unwind" fn replay(source: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this for a node that `hold_rows` has redirected. The slots fit its rows.
    unsafe {
        if std::ptr::read_volatile(&raw const pg_sys::InterruptPending) != 0 {
            unguarded!(ProcessInterrupts());
        }
        let (watch, running) = watch_of(source);
        let [stored, for_writing] = running.slots.get();
        if let Some(winner) = &*watch.winner.as_ptr() {
            if !unguarded!(tuplestore_gettupleslot(winner.rows, true, false, stored)) {
                return null_mut();
            }
        } else if let Some(row) = (*running.held.as_ptr()).rows.pop_front() {
            unguarded!(ExecStoreMinimalTuple(row, stored, true));
        } else if running.has_ended.get() {
            return null_mut();
        } else {
            let next_row = running.nodes.0[0].next_row;
            redirect(source, replay, next_row);
            return next_row(source);
        }
        match pg_sys::TTSOpsVirtual.copyslot.filter(|_| !for_writing.is_null()) {
            Some(copy) => copy(for_writing, stored),
            None => return stored,
        }
        for_writing
    }
}

unsafe extern "C-unwind" fn checkpoint(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this for a node that `intercept` has redirected, inside `fill`.
    unsafe {
        let (watch, running) = watch_of(state);
        let node = running.nodes.0.iter().find(|node| node.state.0 == state).unwrap_unchecked();
        let (look, since) = running.next_look.get();
        if let Look::AfterCalls(calls @ 1..) = look {
            running.next_look.set((Look::AfterCalls(calls - 1), since));
            return (node.next_row)(state);
        }
        running.nodes.intercept(checkpoint, false);
        // A jump must pass no `PG_TRY`. And a write goes on to use the first plan's subplans, in
        // RETURNING and to recheck a row, so none of those may be left halfway.
        let (plan, top) = watch.started;
        let can_leave = Handlers::now() == running.handlers.get()
            && (node.is_in_main_tree || !plan.writes() || running.nodes.has_only_ctes(top));
        if !can_leave {
            let retry = if let Look::AfterCalls(_) = look { look } else { Look::After(RETRY) };
            guarded(|| running.schedule(retry));
        } else if guarded(|| running.look(watch)) {
            leave();
        }
        (node.next_row)(state)
    }
}
