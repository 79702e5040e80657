//! Plans a rival, and tells EXPLAIN, the log, the counters and the record how a race has ended.

use crate::alternatives::running::Running;
use crate::alternatives::subject::{Proposal, Recipe, Unplanned};
use crate::pg::executor::attempt::Purpose;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::unwind::log;
use crate::pins::cache::Origin;
use crate::pins::labels::Labels;
use crate::report::{Property, Section};
use crate::statements::MOST_PLAN;
use crate::stats;
use qjoin_core::record::events::{Event, RescueReport, RescueWinner};
use qjoin_core::record::remembered::Proof;
use std::time::Duration;

/// A plan that does not repeat the winner exactly may take twice its time, and this much more.
const SLACK: Duration = Duration::from_millis(2);

/// What a win says about later runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Lesson {
    WinnerIsFaster,
    /// The winner is the usual plan, and has beaten a remembered one.
    UsualPlanIsFaster,
    /// The rescue was forced.
    None,
}

/// A rival has answered in `time`, after the first plan had run for `abandoned`.
pub struct Win<'a> {
    pub name: &'a str,
    pub evidence: &'a str,
    pub abandoned: Duration,
    pub time: Duration,
    pub had_remembered_plan: bool,
    pub lesson: Lesson,
}

/// A rival starts no workers, so that it can be stopped at once, and takes no time to compile.
fn restrained() -> Labels {
    Labels { is_serial: true, has_no_jit: true, ..Labels::default() }
}

/// Plans a rival within `limit`.
pub fn plan_rival(
    running: &Running,
    recipe: Recipe,
    limit: Duration,
) -> Result<Proposal, Unplanned> {
    let started = Instant::now();
    let recipe = Recipe { labels: recipe.labels.or(restrained()), ..recipe };
    let proposal = running.propose(&recipe, Purpose::Rival, limit)?;
    if proposal.plan.gives_rows_like(running.execution.plan()) || !running.has_unseen_values() {
        return Ok(proposal);
    }
    // Values that are folded into RETURNING change the columns that the write is given.
    let generic = Recipe { is_generic: true, ..recipe };
    running.propose(&generic, Purpose::Rival, limit.saturating_sub(started.elapsed()))
}

/// A winner's joins, which are being tried under different labels.
struct Joins<'a> {
    running: &'a Running,
    text: Vec<u8>,
}

impl Joins<'_> {
    fn recipe(&self, labels: Labels) -> Recipe {
        self.running.following(&labels.added_to(&self.text), Origin::Trial)
    }

    fn plan(&self, labels: Labels) -> Option<Statement> {
        let limit = self.running.ample_planning_time();
        Some(self.running.propose(&self.recipe(labels), Purpose::Rival, limit).ok()?.plan)
    }

    fn has_shape_of(&self, winner: Statement, labels: Labels) -> bool {
        self.plan(labels).is_some_and(|plan| plan.shape() == winner.shape())
    }

    fn ends_within(&self, limit: Duration, labels: Labels) -> bool {
        let Some(subject) = self.running.subject(Purpose::Trial) else { return false };
        let timed = subject.time(&self.recipe(labels), limit, &mut Vec::new());
        matches!(timed, Ok(Some(timing)) if !timing.is_cut_short)
    }
}

/// The winner as a pin takes it, with only those labels that it needs to stay as it was. `None` if that
/// would not give its speed back, as when it owes its scans to the rows that were seen.
fn text_of(running: &Running, winner: &Proposal, time: Duration) -> Option<Vec<u8>> {
    let joins = Joins { running, text: winner.answer.text_of(winner.plan) };
    if !(1..=MOST_PLAN).contains(&joins.text.len()) {
        return None;
    }

    let mut is_custom = false;
    if !joins.has_shape_of(winner.plan, restrained()) {
        is_custom = running.has_unseen_values();
        let labels = Labels { is_custom, ..restrained() };
        let is_exact = is_custom && joins.has_shape_of(winner.plan, labels);
        let limit = 2 * (time + running.source.planning_time) + SLACK;
        if !is_exact && !joins.ends_within(limit, labels) {
            return None;
        }
    }

    let unrestrained = Labels { is_custom, ..Labels::default() };
    let free = joins.plan(unrestrained)?;
    let labels =
        Labels { is_serial: free.is_parallel(), has_no_jit: free.is_compiled(), ..unrestrained };
    Some(labels.added_to(&joins.text))
}

/// Tells EXPLAIN, the log, the counters and the record of a win. It may plan and try the winner's text.
pub fn note_win(running: &Running, proposal: &Proposal, win: Win) {
    let Win { name, evidence, abandoned, time, had_remembered_plan, lesson } = win;
    let abandoned_ms = abandoned.as_secs_f64() * 1e3;
    let run_ms = time.as_secs_f64() * 1e3;
    let mut section = Section::default();
    section.add_text(c"Winner", name);
    section.add_text(c"Evidence", evidence);
    section.add(c"Abandoned After", Property::Milliseconds(abandoned_ms));
    proposal.plan.attach(&section);
    let rescued = format!("qjoin rescued a statement after {abandoned_ms:.1} ms ({evidence})");
    log(pgrx::pg_sys::DEBUG1, &format!("{rescued}; {name} answered in {run_ms:.1} ms"));
    stats::record(stats::Event::Rescued, abandoned);

    let winner = match lesson {
        Lesson::UsualPlanIsFaster => RescueWinner::UsualPlan,
        Lesson::None => RescueWinner::Forced(text_of(running, proposal, time)),
        Lesson::WinnerIsFaster => {
            // A later run plans the statement twice.
            let later_time = time + 2 * running.source.planning_time;
            let remember =
                |plan| running.remember(plan, Proof::Rescue, later_time, abandoned + time);
            match text_of(running, proposal, time).and_then(remember) {
                Some(remembered) => RescueWinner::Other(Box::new(remembered)),
                None => RescueWinner::Unrepeatable,
            }
        }
    };
    running.report(&Event::Rescued(RescueReport { abandoned, time, had_remembered_plan, winner }));
}

/// The first plan has taken `time`, and its rivals `spent`.
pub fn note_race_in_vain(running: &Running, time: Duration, spent: Duration) {
    stats::record(stats::Event::RacedInVain, spent);
    running.report(&Event::RacedInVain(time));
}
