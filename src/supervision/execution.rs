//! One execution of a statement that has a source.

use crate::alternatives::running::{Running, identity_of};
use crate::alternatives::source::{Obstacles, UsualPlan};
use crate::alternatives::subject::Recipe;
use crate::auto_tune::Occasion;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Purpose;
use crate::pg::executor::watch::{Portion, Reading, Referee, Supervisor};
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::host::current_timestamp;
use crate::pg::utils::sql_state::SqlState;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::pins::labels::{Labels, STOCK};
use crate::planner::finish::Chooser;
use crate::statements::counters::{Counter, Counters};
use crate::statements::record::MOST_PLAN;
use crate::stats::Event;
use crate::supervision::may_repeat;
use crate::supervision::{EVENTS, remembered};
use crate::{auto_tune, rescue, settings, stats};
use pgrx::pg_sys::LOG_SERVER_ONLY;
use qjoin_core::schedule::trials::{InUse, Run};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Writing or sending more rows than this may be a large part of a run.
const FEW_ROWS: u64 = 100;

/// It owns nothing, so an error may jump over it while the executor starts.
pub struct Supervision {
    running: Running,
    /// The plan to run in place of the given one, in the current memory context.
    pub replacement: Option<Statement>,
    in_use: InUse,
    /// What the plan took when it won, if it is a remembered one.
    remembered_time: Option<Duration>,
    is_run: bool,
    /// Its time is part of what an EXPLAIN ANALYZE shows.
    is_explained: bool,
    /// PostgreSQL has taken the given plan from the plan cache.
    is_cached: bool,
    /// What this run has paid for the given plan and for its replacement.
    planning: Duration,
    started: Instant,
    known: Known,
    progress: Progress,
}

/// What the store said as the run began.
#[derive(Clone, Copy, Default)]
struct Known {
    counts_rows: bool,
    rows_read: u64,
    time_until_cancel: Option<Duration>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    rows: u64,
    is_at_end: bool,
    raced: Duration,
    /// The time that the store does not have yet.
    unbooked: Duration,
    /// The store counts the call.
    is_booked: bool,
}

impl Supervision {
    /// `is_run` is false for EXPLAIN without ANALYZE.
    pub fn new(running: Running, is_run: bool, is_explained: bool) -> Self {
        let (source, started) = (running.source, Instant::now());
        let is_cached = EVENTS.fetch_add(1, Relaxed) != source.number && !source.runs_once;
        let obstacles: Option<Obstacles> =
            if may_repeat() { running.given.attached() } else { None };
        if may_repeat() && obstacles.is_none() {
            // The plan is from before SET LOCAL or a reload switched them on. The next one gets checked.
            running.entry.expiry().expire_in_this_session();
        }
        let replace = |recipe, purpose| {
            let plan = running.propose(&recipe, purpose, running.ample_planning_time()).ok()?.plan;
            // EXPLAIN ANALYZE needs these for its reason against a rescue.
            if let Some(obstacles) = obstacles.as_ref().filter(|_| is_explained) {
                plan.attach(&source);
                plan.attach(obstacles);
            }
            Some(plan)
        };
        let can_plan = attempt::is_possible();
        let may_use_memory =
            source.chooser == Chooser::Memory || (source.chooser == Chooser::Search && can_plan);
        let mut plan = may_use_memory.then(|| remembered(running.entry)).flatten();
        let mut replacement = None;
        if let Some(own) = plan.as_ref().filter(|_| source.chooser == Chooser::Search) {
            replacement = replace(running.following(&own.plan, Origin::Remembered), Purpose::Rival);
            if replacement.is_none() {
                plan = None;
                // Otherwise only this run had to do without it.
                if running.subject(Purpose::Rival).is_some() {
                    running.entry.change(|record, counters| {
                        record.remembered = None;
                        record.begin_period(counters, Duration::ZERO, None, None);
                    });
                }
            }
        } else if source.needs_custom_plan && running.has_unseen_values() && can_plan {
            replacement = replace(Recipe::default(), Purpose::Asked);
        }
        let in_use = match &plan {
            Some(own) if Labels::split(&own.plan).1 == STOCK => InUse::Stock,
            Some(_) => InUse::Remembered,
            None if matches!(source.chooser, Chooser::Pin(_)) => InUse::Pinned,
            None => InUse::Usual,
        };
        if is_run && plan.is_some() {
            stats::record(Event::Remembered, started.elapsed());
        }

        let known = running.entry.with_counters(|counters| Known {
            counts_rows: is_run && settings::auto_tune() && auto_tune::wants_counted_rows(counters),
            rows_read: counters.get(Counter::RowsRead),
            time_until_cancel: auto_tune::time_until_cancel(counters),
        });
        let known = known.unwrap_or_default();
        if known.counts_rows {
            running.execution.count_rows();
        }
        Self {
            running,
            replacement,
            in_use,
            remembered_time: plan.filter(|_| in_use == InUse::Remembered).map(|own| own.time),
            is_run,
            is_explained,
            is_cached,
            planning: started.elapsed()
                + if is_cached { Duration::ZERO } else { source.planning_time },
            started: Instant::now(),
            known,
            progress: Progress { is_booked: !is_run, ..Progress::default() },
        }
    }

    pub fn note_executor_started(&mut self) {
        self.progress.unbooked = self.planning + self.started.elapsed();
    }

    /// Adds the call to the store. Returns its time if it is followed by trials.
    fn book(&mut self, is_cancelled: bool, may_try: bool) -> Option<Duration> {
        let time = std::mem::take(&mut self.progress.unbooked);
        self.progress.is_booked = true;
        let (entry, chooser) = (self.running.entry, self.running.source.chooser);
        let pin = if let Chooser::Pin(id) = chooser { id as u64 } else { 0 };
        let (hindrance, now) = (auto_tune::hindrance(chooser), current_timestamp());
        if entry.with_counters(|counters| counters.get(Counter::Pin)) != Some(pin) {
            self.running.enter_store();
            entry.change(|record, counters| {
                if counters.of(Counter::Pin).swap(pin, Relaxed) != pin {
                    record.begin_period(counters, Duration::ZERO, None, None);
                }
            });
        }
        self.store_usual_plan();
        let add = |counters: Counters| {
            counters.add_run(time, is_cancelled, now);
            counters.set(Counter::Hindrance, hindrance);
            may_try && hindrance == 0 && auto_tune::claim_turn(counters, time)
        };
        entry.with_counters(add)?.then_some(time)
    }

    /// Gives the store the text of the plan, if the plan has brought that along and the store still lacks it.
    fn store_usual_plan(&self) {
        let Running { given, entry, .. } = self.running;
        let Some(UsualPlan(plan)) = given.attached() else { return };
        if entry.lacks_usual_plan() {
            entry.change(|record, counters| {
                record.usual_plan = Some(plan).filter(|plan| (1..=MOST_PLAN).contains(&plan.len()));
                counters.set(Counter::HasUsualPlan, 1);
            });
        }
    }

    /// Leaves the statement to PostgreSQL from now on. Its plan may have shown a condition a row that
    /// stock's plan never does, and would then fail on every run.
    fn fall_back_on_stock(&self, error: SqlState) {
        let entry = self.running.entry;
        self.running.enter_store();
        entry.change(|record, counters| {
            record.error = Some(error);
            record.remembered = None;
            record.begin_period(counters, Duration::ZERO, None, None);
        });
        entry.expiry().expire_in_all_sessions();
        let message = format!(
            "qjoin leaves this statement to PostgreSQL from now on, because it has failed with SQLSTATE {error} under qjoin's plan"
        );
        log(LOG_SERVER_ONLY, &message);
    }

    /// EXPLAIN ANALYZE would count trials as part of the run. A cursor may be read by another role.
    fn may_try(&self) -> bool {
        let entry = self.running.entry;
        attempt::can_have_limit() && !self.is_explained && entry.for_current_role() == entry
    }

    fn take_turn(&self, time: Duration, rows: u64, has_counted_rows: bool) {
        let Progress { raced, rows: rows_given, .. } = self.progress;
        let is_from_store = matches!(self.in_use, InUse::Remembered | InUse::Stock);
        let plan =
            is_from_store.then(|| remembered(self.running.entry)).flatten().map(|own| own.plan);
        // Another session has dropped the plan meanwhile.
        if is_from_store && plan.is_none() {
            return;
        }
        let run = Run {
            in_use: self.in_use,
            identity: identity_of(self.running.execution.plan()),
            time: time.saturating_sub(raced).max(self.planning),
            planning: self.planning,
            raced,
            cost_of_planning: self.running.source.planning_time,
            is_like_a_trial: rows_given <= FEW_ROWS,
            has_counted_rows,
            time_left: Duration::MAX,
        };
        let occasion = Occasion { run, plan, is_cached: self.is_cached, rows };
        auto_tune::take_turn(&self.running, occasion);
    }
}

impl Supervisor for Supervision {
    fn begin(&mut self, reading: Reading) -> Option<Box<dyn Referee>> {
        let Running { execution, given, source, entry } = self.running;
        if let Some(time) = self.known.time_until_cancel
            && self.may_try()
            && auto_tune::hindrance(source.chooser) == 0
            && entry.with_counters(|counters| auto_tune::claim_turn(counters, time)) == Some(true)
        {
            self.take_turn(time, self.known.rows_read, true);
        }
        if !settings::rescue() {
            return None;
        }
        let obstacle = rescue::obstacle(execution.plan(), source, Obstacles::of(given), reading);
        obstacle.is_none().then(|| rescue::referee(self.running, self.remembered_time))
    }

    fn has_read(&mut self, portion: Portion) {
        self.progress.unbooked += portion.time;
        self.progress.rows += portion.rows;
        self.progress.is_at_end |= portion.is_last;
        self.progress.raced += portion.raced.unwrap_or_default();
        let Progress { rows, is_at_end, is_booked, .. } = self.progress;
        // A cursor may be dropped where no trial can run. So it counts as read once it has given as many
        // rows as it did the last time.
        let is_read = is_at_end || (1..=rows).contains(&self.known.rows_read);
        if !is_read || is_booked {
            return;
        }
        // After a rescue, the run's time says nothing about its plan.
        let may_try =
            portion.raced.is_some() && self.known.time_until_cancel.is_none() && self.may_try();
        if let Some(time) = self.book(false, may_try) {
            let rows = if portion.is_whole { 0 } else { rows + u64::from(is_at_end) };
            self.take_turn(time, rows, self.known.counts_rows);
        }
    }

    fn has_failed(&mut self, code: SqlState, time: Duration) {
        if code == SqlState::QUERY_CANCELED && !self.progress.is_booked {
            self.progress.unbooked += time;
            self.book(true, false);
        }
        // A pinned or forced plan is its user's choice.
        let is_qjoins_choice =
            matches!(self.running.source.chooser, Chooser::Search | Chooser::Memory);
        if is_qjoins_choice && code.may_come_from_a_plan() {
            self.fall_back_on_stock(code);
        }
    }

    fn end(&mut self) {
        let Progress { rows, is_at_end, is_booked, .. } = self.progress;
        if !is_booked {
            self.book(false, false);
        }
        let (rows_read, rest) = (if is_at_end { 0 } else { rows }, self.progress.unbooked);
        if self.is_run && (rows_read != self.known.rows_read || !rest.is_zero()) {
            self.running.entry.with_counters(|counters| {
                counters.add_time(Counter::Time, rest);
                counters.set(Counter::RowsRead, rows_read);
            });
        }
    }
}
