//! Plans a rival, and tells EXPLAIN, the log, the counters and the store how a race has ended.

use crate::alternatives::running::{Running, identity_of};
use crate::alternatives::subject::Unplanned;
use crate::alternatives::subject::{Proposal, Recipe};
use crate::pg::executor::attempt::Purpose;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::host::current_timestamp;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::report::{Property, Section};
use crate::statements::record::{LastRace, MOST_PLAN, Remembered, Rescues};
use crate::stats;
use crate::stats::Event;
use qjoin_core::schedule::gain::Ratio;
use std::time::Duration;

/// A rival starts no workers, so that it can be stopped at once, and takes no time to compile.
const RESTRAINED: Labels = Labels { is_custom: false, is_serial: true, has_no_jit: true };
/// A plan that does not repeat the winner exactly may take twice its time, and this much more.
const SLACK: Duration = Duration::from_millis(2);

/// What a win means for later runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Lesson {
    StartWithWinner,
    /// The usual plan has beaten the remembered one.
    StartAsUsual,
    None,
}

/// Plans a rival within `limit`.
pub fn plan_rival(
    running: &Running,
    recipe: Recipe,
    limit: Duration,
) -> Result<Proposal, Unplanned> {
    let started = Instant::now();
    let recipe = Recipe { labels: RESTRAINED, ..recipe };
    let proposal = running.propose(&recipe, Purpose::Rival, limit)?;
    if proposal.plan.gives_rows_like(running.execution.plan()) || !running.has_unseen_values() {
        return Ok(proposal);
    }
    // Values that are folded into RETURNING change the columns that the write is given.
    let generic = Recipe { is_generic: true, ..recipe };
    running.propose(&generic, Purpose::Rival, limit.saturating_sub(started.elapsed()))
}

/// The winner as a pin takes it, with only those labels that it needs to stay as it was. `None` if that
/// would not give its speed back, as when it owes its scans to the rows that were seen.
fn text_of(running: &Running, winner: &Proposal, time: Duration) -> Option<Vec<u8>> {
    let text = Some(winner.answer.text_of(winner.plan))
        .filter(|text| (1..=MOST_PLAN).contains(&text.len()))?;
    let recipe = |labels: Labels| running.following(&labels.added_to(&text), Origin::Trial);
    let ample = running.ample_planning_time();
    let plan = |labels| Some(running.propose(&recipe(labels), Purpose::Rival, ample).ok()?.plan);
    let is_like_winner =
        |labels| plan(labels).is_some_and(|plan| plan.shape() == winner.plan.shape());
    let is_exact = is_like_winner(RESTRAINED);
    let is_custom = running.has_unseen_values() && !is_exact;
    let restrained = Labels { is_custom, ..RESTRAINED };
    if !(is_exact || (is_custom && is_like_winner(restrained))) {
        let limit = 2 * (time + running.source.planning_time) + SLACK;
        let timed =
            running.subject(Purpose::Trial)?.time(&recipe(restrained), limit, &mut Vec::new());
        timed.ok()?.filter(|timing| !timing.is_cut_short)?;
    }
    let free = plan(Labels { is_custom, ..Labels::default() })?;
    let labels =
        Labels { is_custom, is_serial: free.is_parallel(), has_no_jit: free.is_compiled() };
    Some(labels.added_to(&text))
}

/// A rival has answered in `time`, after the first plan had run for `abandoned`.
pub struct Win<'a> {
    pub name: &'a str,
    pub evidence: &'a str,
    pub abandoned: Duration,
    pub time: Duration,
    pub lesson: Lesson,
}

pub fn note_win(running: &Running, winner: &Proposal, win: Win) {
    let Win { name, evidence, abandoned, time, lesson } = win;
    let [abandoned_ms, run_ms] = [abandoned, time].map(|time| time.as_secs_f64() * 1e3);
    let mut section = Section::default();
    section.add_text(c"Winner", name);
    section.add_text(c"Evidence", evidence);
    section.add(c"Abandoned After", Property::Milliseconds(abandoned_ms));
    winner.plan.attach(&section);
    let rescued = format!("qjoin rescued a statement after {abandoned_ms:.1} ms ({evidence})");
    log(pgrx::pg_sys::DEBUG1, &format!("{rescued}; {name} answered in {run_ms:.1} ms"));
    stats::record(Event::Rescued, abandoned);
    let (plan, at) = (text_of(running, winner, time), current_timestamp());
    running.enter_store();
    let first = identity_of(running.execution.plan());
    running.entry.change(|record, counters| {
        let is_contested = record.remembered.as_ref().is_some_and(|own| own.is_contested);
        // A remembered plan that needs a rescue has met other values, so its gain does not carry over.
        let over_first =
            record.plan_in_use().is_none().then(|| (first, Ratio::new(time, abandoned, true)));
        match (lesson, &plan) {
            (Lesson::StartWithWinner, Some(plan)) => {
                let (plan, is_from_trials) = (plan.clone(), false);
                record.remembered = Some(Remembered { plan, time, is_contested, is_from_trials });
                if !is_contested {
                    record.begin_period(counters, abandoned + time, over_first, None);
                }
            }
            (Lesson::None, _) => {}
            _ if record.plan_in_use().is_some() => record.go_back_to_usual(counters, first),
            _ => {}
        }
        record.last_race = record.plan_in_use().map(|_| LastRace { at, time });
        let count = record.rescues.as_ref().map_or(0, |rescues| rescues.count) + 1;
        record.rescues = Some(Rescues { count, at, abandoned_ms, run_ms, plan });
    });
}

/// The first plan has taken `time`, and its rivals `spent`.
pub fn note_race_in_vain(running: &Running, time: Duration, spent: Duration) {
    stats::record(Event::RacedInVain, spent);
    let at = current_timestamp();
    running.enter_store();
    running.entry.change(|record, _| record.last_race = Some(LastRace { at, time }));
}
