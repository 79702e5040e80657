//! One execution of a statement that has a source.

use crate::alternatives::running::{Running, identity_of};
use crate::alternatives::source::{Obstacles, PlanText};
use crate::auto_tune::{self, Occasion};
use crate::pg::executor::attempt;
use crate::pg::executor::watch::{Portion, Reading, Referee, Supervisor};
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::sql_state::SqlState;
use crate::planner::finish::Chooser;
use crate::supervision::{first_runs, may_repeat, replacement, stock_share};
use crate::{rescue, settings, stats};
use qjoin_core::record::comparison::{RunKind, Side, Wait};
use qjoin_core::record::events::{Closing, Ending, Event, RunReport, TrialsOffer};
use qjoin_core::record::history::GivenPlan;
use qjoin_core::record::remembered::Remembered;
use qjoin_core::record::search::Turn;
use qjoin_core::record::{Record, State};
use qjoin_core::schedule::check::{Check, Depth};
use qjoin_core::schedule::trials::Run;
use std::time::Duration;

/// It owns nothing, so an error may jump over it while the executor starts.
pub struct Supervision {
    running: Running,
    query_id: i64,
    /// The plan to run in place of the given one, in the current memory context.
    pub replacement: Option<Statement>,
    has_remembered_plan: bool,
    /// False for EXPLAIN without ANALYZE.
    is_run: bool,
    /// Its time is part of what an EXPLAIN ANALYZE shows.
    is_explained: bool,
    /// PostgreSQL has taken the given plan from the plan cache.
    is_cached: bool,
    /// The shape of the given plan, if qjoin's search has found that.
    searched_shape: Option<u64>,
    started: Instant,
    known: Known,
    progress: Progress,
}

/// What the record said as the run began.
#[derive(Clone, Copy)]
struct Known {
    period: u32,
    calls: u64,
    counts_rows: bool,
    rows_read: u64,
    time_until_cancel: Option<Duration>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    rows: u64,
    is_at_end: bool,
    /// Of its planning, and of all calls of its executor so far.
    time: Duration,
    /// When the first call began, until that has ended.
    in_call_since: Option<Instant>,
    /// The part of `time` which rivals took in vain.
    raced: Duration,
    was_rescued: bool,
    /// Of the trials around it.
    trial_time: Duration,
    /// The time that the run has been reported with. `None` until it has been.
    reported: Option<Duration>,
}

impl Supervision {
    pub fn new(running: Running, is_run: bool, is_explained: bool) -> Self {
        let source = running.source;
        let mut started = Instant::now();
        let is_cached = !source.runs_once && !first_runs::is_first_run(source.number);
        let searched_shape = (source.chooser == Chooser::Search).then(|| running.given.shape());
        let record = current_record(&running, searched_shape, is_run);

        let mut time = if is_cached { Duration::ZERO } else { source.planning_time };
        if source.is_left_to_stock() {
            // Stock PostgreSQL would have spent no time on the record.
            started = Instant::now();
        } else if !is_cached {
            time += source.following_time;
        }
        if may_repeat()
            && !source.is_left_to_stock()
            && Obstacles::are_worth_another_look(running.given)
        {
            // The plan is from before SET LOCAL or a reload switched them on, or from a moment when it could
            // not be checked. The next one gets checked.
            running.entry.expiry().expire_in_this_session();
        }

        let remembered_plan = replacement::remembered_plan(&running, &record);
        let replacement = remembered_plan.or_else(|| replacement::custom_plan(&running));
        if is_run && remembered_plan.is_some() {
            stats::record(stats::Event::Remembered, started.elapsed());
        }
        if let Some(plan) = replacement
            && is_explained
        {
            // EXPLAIN ANALYZE needs these for its reason against a rescue.
            plan.attach(&source);
            plan.attach(&Obstacles::of(running.given));
        }

        let counts_rows = is_run
            && !is_explained
            && auto_tune::refusal(&running).is_none()
            && record.wants_counted_rows(source.planning_time, settings::AUTO_TUNE_SHARE.get());
        if counts_rows {
            running.execution.count_rows();
        }
        let known = Known {
            period: record.period,
            calls: record.totals.calls,
            counts_rows,
            rows_read: record.recent.rows_read,
            time_until_cancel: record.time_until_cancel(),
        };
        Self {
            running,
            query_id: running.execution.query_id(),
            replacement,
            has_remembered_plan: remembered_plan.is_some(),
            is_run,
            is_explained,
            is_cached,
            searched_shape,
            started,
            known,
            progress: Progress { time, ..Progress::default() },
        }
    }

    pub fn note_executor_started(&mut self) {
        self.progress.time += self.started.elapsed();
    }

    /// Whether a trial can run now. A cursor may be read by another role than the one that has opened it.
    fn may_try(&self) -> bool {
        let entry = self.running.entry;
        attempt::can_have_limit() && entry.for_current_role() == entry
    }

    /// The remembered plan that this run has. `None` if another session has dropped that meanwhile.
    fn remembered(&self) -> Option<Remembered> {
        let record = self.running.entry.record()?;
        match record.state {
            State::Remembered(remembered) if record.period == self.known.period => Some(remembered),
            _ => None,
        }
    }

    /// What trials need to know of this run, if it takes `time` and its caller reads so many `rows`.
    fn occasion(&self, time: Duration, rows: u64) -> Option<Occasion> {
        let remembered = if self.has_remembered_plan { Some(self.remembered()?) } else { None };
        let run = Run {
            identity: identity_of(self.running.execution.plan()),
            has_remembered_plan: self.has_remembered_plan,
            time,
            raced: self.progress.raced,
            planning: self.running.source.planning_time,
            has_counted_rows: self.known.counts_rows,
            time_left: Duration::MAX,
        };
        Some(Occasion { run, remembered, is_cached: self.is_cached, rows })
    }

    /// Tells the record of this run. It reads no catalog unless the run has finished.
    fn report(&mut self, ending: Ending, check: Option<Check>) -> Option<Turn> {
        let time = self.progress.time;
        self.progress.reported = Some(time);
        if self.running.source.is_left_to_stock() {
            return self.running.report(&Event::StockRan(time));
        }

        let is_distorted = self.is_explained || self.progress.was_rescued;
        let ending = if is_distorted { Ending::Distorted } else { ending };
        let trials = match auto_tune::refusal(&self.running) {
            Some(reason) => TrialsOffer::Refused(reason),
            None => {
                let has_counts = self.known.counts_rows && ending == Ending::Finished;
                let own_time = time.saturating_sub(self.progress.raced);
                let has_evidence =
                    has_counts.then(|| auto_tune::has_evidence(self.running.execution, own_time));
                TrialsOffer::Allowed { share: settings::AUTO_TUNE_SHARE.get(), has_evidence }
            }
        };
        self.running.report(&Event::Ran(RunReport {
            time,
            planning: self.running.source.planning_time,
            ending,
            searched_shape: self.searched_shape,
            period: self.known.period,
            had_remembered_plan: self.has_remembered_plan,
            check,
            trials,
        }))
    }

    /// Checks the remembered plan of a run that has taken `time`, if that is due.
    fn check(&self, time: Duration, rows: u64) -> Option<Check> {
        let occasion = self.occasion(time, rows)?;
        let usual_planning = if self.is_cached { Duration::ZERO } else { occasion.run.planning };
        let depth = occasion.remembered.as_ref()?.check_after(time, usual_planning)?;
        // EXPLAIN ANALYZE slows a run down, and counts its check in the time that it shows.
        let depth = if self.is_explained { Depth::Short } else { depth };
        auto_tune::check(&self.running, occasion, depth)
    }

    /// Checks a remembered plan, reports the run, and takes a turn of trials if the record grants one.
    /// The caller has read so many `rows`, or all if that is 0.
    fn finish(&mut self, rows: u64) {
        if self.progress.was_rescued || !self.may_try() {
            self.report(Ending::LeftEarly, None);
            return;
        }
        let own_time = self.progress.time.saturating_sub(self.progress.raced);
        let check = if self.has_remembered_plan { self.check(own_time, rows) } else { None };
        self.progress.trial_time += check.map_or(Duration::ZERO, |check| check.spent);
        if let Some(turn) = self.report(Ending::Finished, check) {
            let occasion = self.occasion(own_time, rows);
            self.progress.trial_time += auto_tune::take_turn(&self.running, turn, occasion);
        }
    }

    /// Holds trials before a run that will probably be cancelled after `time`, as the last ones were.
    fn try_before_run(&mut self, time: Duration) {
        if self.is_explained || !self.may_try() || auto_tune::refusal(&self.running).is_some() {
            return;
        }
        let planning = self.running.source.planning_time;
        let Some(turn) = self.running.report(&Event::AboutToRetry { planning }) else { return };
        let mut occasion = self.occasion(time, self.known.rows_read);
        if let Some(occasion) = &mut occasion {
            // No run of this statement will ever have counts to plan from, so the search must not wait for any.
            occasion.run.has_counted_rows = true;
        }
        self.progress.trial_time += auto_tune::take_turn(&self.running, turn, occasion);
    }

    /// What the client has waited for this run, if chance has chosen its side.
    fn wait(&self, is_cancelled: bool) -> Option<Wait> {
        let source = self.running.source;
        let draw = source.draw.filter(|draw| draw.was_by_chance() && !self.is_explained)?;
        let mut time = self.progress.time + self.progress.trial_time;
        let kind = if source.runs_once {
            RunKind::Custom
        } else if self.is_cached {
            RunKind::Cached
        } else if source.is_drawn_again {
            time = time.saturating_sub(source.planning_time);
            if draw.side == Side::Qjoin {
                time = time.saturating_sub(source.following_time);
            }
            RunKind::Cached
        } else {
            RunKind::Generic
        };
        let is_new_draw = !self.is_cached;
        Some(Wait { side: draw.side, chance: draw.chance, is_new_draw, kind, time, is_cancelled })
    }

    /// Tells the record what it lacks of a run that has been reported.
    fn close(&self, is_cancelled: bool) {
        let progress = self.progress;
        let closing = Closing {
            further_time: progress.time.saturating_sub(progress.reported.unwrap_or_default()),
            rows_read: if progress.is_at_end || is_cancelled { 0 } else { progress.rows },
            period: self.known.period,
            wait: self.wait(is_cancelled),
        };
        let has_news = !closing.further_time.is_zero() || closing.rows_read != self.known.rows_read;
        if has_news || closing.wait.is_some() {
            self.running.report(&Event::Closed(closing));
        }

        if let Some(wait) = closing.wait
            && wait.kind == RunKind::Cached
            && self.running.given.is_in_plan_cache()
        {
            let planning = self.running.source.planning_time;
            stock_share::perhaps_draw_again(
                self.running.entry,
                self.known.calls,
                wait.time,
                planning,
            );
        }
    }
}

/// The statement's record. A real run makes that if it is missing, and tells it of a plan that is new to it.
fn current_record(running: &Running, searched_shape: Option<u64>, is_run: bool) -> Record {
    let entry = running.entry;
    let found = entry.record();
    if !is_run {
        return found.unwrap_or_default();
    }
    if found.is_none() {
        running.enter_store(entry);
    }
    let record = found.unwrap_or_default();

    // A session that passes over pins says nothing about the plan that all others get.
    if !settings::USE_PINS.get() {
        return record;
    }
    let pin = if let Chooser::Pin(id) = running.source.chooser { Some(id) } else { None };
    let Some(PlanText(text)) = running.given.attached() else {
        let has_other_shape = searched_shape.is_some_and(|shape| !record.planned.has_shape(shape));
        if has_other_shape && record.planned.wants_text() {
            // The next plan brings its text along.
            entry.expiry().expire_in_this_session();
        }
        return record;
    };
    let given = GivenPlan { pin, shape: searched_shape.unwrap_or_default(), text };
    if !record.planned.is_news(&given) {
        return record;
    }
    running.report(&Event::Planned(given));
    entry.record().unwrap_or_default()
}

impl Supervisor for Supervision {
    fn begin(&mut self, reading: Reading) -> Option<Box<dyn Referee>> {
        if let Some(time) = self.known.time_until_cancel {
            self.try_before_run(time);
        }
        self.progress.in_call_since = Some(Instant::now());
        if !settings::rescue() {
            return None;
        }
        let Running { execution, given, source, .. } = self.running;
        match rescue::obstacle(execution.plan(), source, Obstacles::of(given), reading) {
            Some(_) => None,
            None => Some(rescue::referee(self.running, self.has_remembered_plan)),
        }
    }

    fn has_read(&mut self, portion: Portion) {
        let progress = &mut self.progress;
        progress.time += portion.time;
        progress.in_call_since = None;
        progress.rows += portion.rows;
        progress.is_at_end |= portion.is_last;
        progress.raced += portion.raced.unwrap_or_default();
        progress.was_rescued |= portion.raced.is_none();

        // A cursor may be dropped where no trial can run. So it counts as read once it has given as many
        // rows as it did the last time.
        let has_usual_rows = (1..=progress.rows).contains(&self.known.rows_read);
        if progress.reported.is_none() && (progress.is_at_end || has_usual_rows) {
            let rows_asked_for = progress.rows + u64::from(progress.is_at_end);
            self.finish(if portion.is_whole { 0 } else { rows_asked_for });
        }
    }

    fn has_failed(&mut self, code: SqlState, time: Duration) {
        self.progress.time += time;
        self.progress.in_call_since = None;
        if code == SqlState::QUERY_CANCELED {
            if self.progress.reported.is_none() {
                self.report(Ending::Cancelled, None);
            }
            self.close(true);
        }
        // The plan may have shown a condition a row that stock's plan never does, and would then fail on
        // every run. A pinned or forced plan is its user's choice.
        let is_unavoidable = code.is_duplicate() && self.running.given.only_inserts();
        if self.running.source.has_searched && code.may_come_from_a_plan() && !is_unavoidable {
            // A session that changes its role keeps its cached plans, so the role that plans counts too.
            for entry in [self.running.entry, self.running.source.entry] {
                // A full store may have dropped the statement while it ran.
                self.running.enter_store(entry);
                entry.report(&Event::Failed(code.characters()), self.query_id);
            }
        }
    }

    fn has_vanished(&mut self) {
        if self.has_remembered_plan && self.is_run && self.progress.reported.is_none() {
            let last_call = self.progress.in_call_since.map_or(Duration::ZERO, Instant::elapsed);
            let time = self.progress.time + last_call;
            self.running
                .entry
                .report(&Event::BrokenOff { time, period: self.known.period }, self.query_id);
        }
    }

    fn end(&mut self) {
        if !self.is_run {
            return;
        }
        if self.progress.reported.is_none() {
            self.report(Ending::LeftEarly, None);
        }
        self.close(false);
    }
}
