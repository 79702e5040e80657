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
const RESTRAINED: Labels =
    Labels { is_custom: false, is_serial: true, has_no_jit: true, has_no_seqscan: false };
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
    let text = winner.answer.text_of(winner.plan);
    if text.is_empty() || text.len() > MOST_PLAN {
        return None;
    }
    let recipe_with = |labels: Labels| running.following(&labels.added_to(&text), Origin::Trial);
    let plan_with = |labels| {
        let proposal =
            running.propose(&recipe_with(labels), Purpose::Rival, running.ample_planning_time());
        proposal.ok().map(|proposal| proposal.plan)
    };
    let repeats_winner =
        |labels| plan_with(labels).is_some_and(|plan| plan.shape() == winner.plan.shape());

    // If a generic plan does not repeat the winner, one for each run's values may.
    let is_exact = repeats_winner(RESTRAINED);
    let is_custom = running.has_unseen_values() && !is_exact;
    let restrained = Labels { is_custom, ..RESTRAINED };
    let is_repeated = is_exact || (is_custom && repeats_winner(restrained));
    if !is_repeated {
        // The text leads to another plan, which has to show in a trial that it is about as fast.
        let limit = 2 * (time + running.source.planning_time) + SLACK;
        let subject = running.subject(Purpose::Trial)?;
        let timing = subject.time(&recipe_with(restrained), limit, &mut Vec::new()).ok()??;
        if timing.is_cut_short {
            return None;
        }
    }

    let unrestrained = plan_with(Labels { is_custom, ..Labels::default() })?;
    let labels = Labels {
        is_custom,
        is_serial: unrestrained.is_parallel(),
        has_no_jit: unrestrained.is_compiled(),
        has_no_seqscan: false,
    };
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

/// Tells EXPLAIN, the log, the counters and the store of a win. It may plan and try the winner's text.
pub fn note_win(running: &Running, winner: &Proposal, win: Win) {
    let Win { name, evidence, abandoned, time, lesson } = win;
    let abandoned_ms = abandoned.as_secs_f64() * 1e3;
    let run_ms = time.as_secs_f64() * 1e3;

    let mut section = Section::default();
    section.add_text(c"Winner", name);
    section.add_text(c"Evidence", evidence);
    section.add(c"Abandoned After", Property::Milliseconds(abandoned_ms));
    winner.plan.attach(&section);
    let rescued = format!("qjoin rescued a statement after {abandoned_ms:.1} ms ({evidence})");
    log(pgrx::pg_sys::DEBUG1, &format!("{rescued}; {name} answered in {run_ms:.1} ms"));
    stats::record(Event::Rescued, abandoned);

    let plan = text_of(running, winner, time);
    let at = current_timestamp();
    running.enter_store();
    let first = identity_of(running.execution.plan());
    running.entry.change(|record, counters| {
        let is_contested =
            record.remembered.as_ref().is_some_and(|remembered| remembered.is_contested);
        // A remembered plan that needs a rescue has met other values, so its gain does not carry over.
        let over_first = match record.plan_in_use() {
            None => Some((first, Ratio::new(time, abandoned, true))),
            Some(_) => None,
        };
        match (lesson, &plan) {
            (Lesson::StartWithWinner, Some(plan)) => {
                record.remembered = Some(Remembered {
                    plan: plan.clone(),
                    time,
                    is_contested,
                    is_from_trials: false,
                });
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
