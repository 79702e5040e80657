//! The schedule of a rescue: when to look at a running plan, and how much time its rivals get.
//!
//! Rivals live on credit: a share of the time that the first plan has run, which grows with the
//! evidence against it. So a race in vain costs a bounded share of the run. A rival cannot be paused,
//! and starts again with a longer limit each time.

use std::ops::Range;
use std::time::Duration;

/// A run that ends sooner is never counted. Planning again would take about as long.
const FIRST_LOOK: Duration = Duration::from_millis(2);
/// Each later look comes after this share of the time so far, and no sooner than `SHORTEST_STEP`.
const STEP: f64 = 0.125;
const SHORTEST_STEP: Duration = Duration::from_millis(1);
/// Counting slows a run by some percent. So below this overrun it rests for this many steps at a time.
const HEALTHY: f64 = 1.5;
const STEPS_OF_REST: u32 = 4;

/// The least overrun that is evidence, and the one that would earn rivals as much time as the first plan.
pub const LEAST_OVERRUN: f64 = 3.0;
pub const FULL_OVERRUN: f64 = 24.0;
/// The rivals' share is at most the first of these if the plan wastes nothing, and the second if its
/// waste reaches `MOST_WASTE`.
const SHARE_WITHOUT_WASTE: f64 = 0.15;
const MOST_SHARE: f64 = 0.8;
/// A pair that a join rejects is counted twice: as a row of its input, and as waste. So even a join
/// that rejects everything has a waste of only a half.
const MOST_WASTE: f64 = 0.4;
/// A rival may overdraw its credit by this factor. Times `MOST_SHARE`, that is the first plan's time.
const OVERDRAFT: f64 = 1.25;
/// A rival that was stopped is expected to need this many times as long.
const GROWTH: u32 = 2;
/// A rival whose forecast is in doubt must wait for up to this many times the credit.
const HANDICAP: u32 = 4;
/// New rivals are planned whenever the first plan's time has grown by this factor, up to the most.
const PLANNING_STEP: u32 = 2;
const MOST_RIVALS: usize = 12;

/// What a race acts on. Rivals are known by numbers that the track gives them.
pub trait Track {
    /// The time since the run began.
    fn now(&self) -> Duration;
    fn count_rows(&mut self, is_on: bool);
    /// Reads the counts. Rivals have had `spent` of the time so far.
    fn evidence(&mut self, spent: Duration) -> Evidence;
    /// How long the first plan may run before evidence counts, going by earlier races.
    fn patience(&mut self) -> Duration;
    /// Gives numbers to the ways of planning a rival that suit the last evidence.
    fn queue_rivals(&mut self, is_first_time: bool) -> Range<usize>;
    /// Plans a rival in one of those ways.
    fn plan(&mut self, way: usize, limit: Duration) -> Planned;
    fn run(&mut self, rival: usize, limit: Duration) -> Turn;
}

#[derive(Clone, Copy)]
pub struct Evidence {
    /// How many times its planned work the run has done.
    pub overrun: f64,
    /// The share of that work which gave no row.
    pub waste: f64,
}

pub enum Planned {
    Done(Forecast),
    /// PostgreSQL's own search can take far longer than the first plan's did.
    Stopped,
    Failed,
}

pub struct Forecast {
    /// `None` if the plan is like one that is in the race.
    pub rival: Option<usize>,
    pub time: Duration,
    /// It was planned for the rows that have been seen, so no other should be much faster.
    pub is_best_informed: bool,
}

pub enum Turn {
    Won,
    Stopped { has_run_away: bool },
    Failed,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    LookAgainAfter(Duration),
    Won { rival: usize, time: Duration },
}

enum State {
    /// No rows are counted.
    Resting,
    Counting,
    /// There has been evidence against the first plan.
    Racing(Field),
}

#[derive(Default)]
struct Field {
    patience: Duration,
    rivals: Vec<Rival>,
    entered: usize,
    unplanned: Vec<Unplanned>,
    plan_again_at: Duration,
    best_forecast: Duration,
    spent: Duration,
}

/// A way of planning a rival.
#[derive(Clone, Copy)]
struct Unplanned {
    way: usize,
    /// The credit that it needs: at first the first plan's planning time, and more each time that it is stopped.
    price: Duration,
    was_stopped: bool,
}

/// Something that credit can be spent on. The cheapest comes first, and at the same price a run does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    price: Duration,
    kind: StepKind,
    /// Among the rivals, or among the unplanned ways.
    place: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum StepKind {
    Run,
    Plan,
}

struct Rival {
    number: usize,
    /// By its own estimates, or else from the limit that has last stopped it.
    expected: Duration,
    handicap: u32,
}

pub struct Race {
    planning_time: Duration,
    state: State,
}

impl Race {
    /// `planning_time` is what the first plan has taken to make.
    pub fn new(planning_time: Duration) -> Self {
        Self { planning_time, state: State::Resting }
    }

    pub fn first_look(&self) -> Duration {
        FIRST_LOOK.max(self.planning_time)
    }

    /// The time that has gone into planning and running other plans.
    pub fn spent(&self) -> Duration {
        if let State::Racing(field) = &self.state { field.spent } else { Duration::ZERO }
    }

    /// Whether another plan may yet answer.
    pub fn is_in_doubt(&self) -> bool {
        matches!(self.state, State::Racing(_))
    }

    /// Looks at the paused run, and gives rivals the turns that the evidence pays for.
    pub fn look(&mut self, track: &mut impl Track) -> Verdict {
        let own_time = track.now().saturating_sub(self.spent());
        let step = SHORTEST_STEP.max(own_time.mul_f64(STEP));
        if let State::Resting = self.state {
            track.count_rows(true);
            self.state = State::Counting;
            return Verdict::LookAgainAfter(step);
        }

        let evidence = track.evidence(self.spent());
        let has_overrun = evidence.overrun >= LEAST_OVERRUN;
        if let State::Counting = self.state {
            if has_overrun {
                let patience = track.patience();
                self.state = State::Racing(Field { patience, ..Field::default() });
            } else if evidence.overrun < HEALTHY {
                track.count_rows(false);
                self.state = State::Resting;
                return Verdict::LookAgainAfter(step * STEPS_OF_REST);
            }
        }
        let State::Racing(field) = &mut self.state else { return Verdict::LookAgainAfter(step) };
        if !has_overrun || own_time < field.patience {
            return Verdict::LookAgainAfter(step);
        }

        let share = evidence.share();
        field.queue_rivals(track, own_time, self.planning_time);
        // A plan that does little but waste makes a rival worth a try, whatever its forecast.
        let most_expected = if share >= MOST_SHARE { own_time } else { Duration::MAX };
        let win = field.spend(track, own_time.mul_f64(share), most_expected);
        win.unwrap_or(Verdict::LookAgainAfter(step))
    }
}

impl Evidence {
    /// The time that rivals may take, as a share of the first plan's.
    fn share(self) -> f64 {
        let wasteful = (self.waste / MOST_WASTE).min(1.0);
        let most = SHARE_WITHOUT_WASTE + (MOST_SHARE - SHARE_WITHOUT_WASTE) * wasteful;
        (self.overrun / FULL_OVERRUN).min(most)
    }
}

impl Rival {
    /// The credit that its next turn needs. A plan that promises to beat the best-informed one probably
    /// rests on the same wrong estimates as the first plan, so it has to wait longer.
    fn price(&self, best_forecast: Duration) -> Duration {
        best_forecast.clamp(self.expected * self.handicap, self.expected * HANDICAP)
    }
}

impl Field {
    fn queue_rivals(&mut self, track: &mut impl Track, own_time: Duration, price: Duration) {
        let has_tried_all = self.unplanned.iter().all(|unplanned| unplanned.was_stopped);
        if has_tried_all && own_time >= self.plan_again_at && self.entered < MOST_RIVALS {
            let ways = track.queue_rivals(self.plan_again_at.is_zero());
            self.unplanned.extend(ways.map(|way| Unplanned { way, price, was_stopped: false }));
            self.plan_again_at = own_time * PLANNING_STEP;
        }
    }

    /// Plans and runs rivals, the cheapest step first, while all that they have had is within `allowance`.
    /// Returns a verdict if one of them wins.
    fn spend(
        &mut self,
        track: &mut impl Track,
        allowance: Duration,
        most_expected: Duration,
    ) -> Option<Verdict> {
        loop {
            let credit = allowance.checked_sub(self.spent)?;
            let step = self.cheapest_step()?;
            if step.price > credit {
                return None;
            }

            let started = track.now();
            let limit = credit.mul_f64(OVERDRAFT);
            match step.kind {
                StepKind::Plan => self.plan(track, step.place, limit, most_expected),
                StepKind::Run => {
                    if let Some(rival) = self.run(track, step, limit) {
                        return Some(Verdict::Won { rival, time: track.now() - started });
                    }
                }
            }
            self.spent += track.now() - started;
        }
    }

    fn cheapest_step(&self) -> Option<Step> {
        let runs = self.rivals.iter().enumerate().map(|(place, rival)| Step {
            price: rival.price(self.best_forecast),
            kind: StepKind::Run,
            place,
        });
        let plannings = self.unplanned.iter().enumerate().map(|(place, unplanned)| Step {
            price: unplanned.price,
            kind: StepKind::Plan,
            place,
        });
        runs.chain(plannings).min()
    }

    /// Gives a rival a turn, and returns its number if it wins. One that had to wait longer for its turn
    /// gets that much less of `limit`.
    fn run(&mut self, track: &mut impl Track, step: Step, limit: Duration) -> Option<usize> {
        let Rival { number, expected, .. } = self.rivals.remove(step.place);
        let limit = limit.mul_f64(expected.div_duration_f64(step.price));
        match track.run(number, limit) {
            Turn::Won => return Some(number),
            Turn::Stopped { has_run_away } => {
                let handicap = if has_run_away { HANDICAP } else { 1 };
                self.rivals.push(Rival { number, expected: limit * GROWTH, handicap });
            }
            Turn::Failed => {}
        }
        None
    }

    /// Gives the way at this place among the unplanned ones a turn.
    fn plan(
        &mut self,
        track: &mut impl Track,
        place: usize,
        limit: Duration,
        most_expected: Duration,
    ) {
        let way = self.unplanned.remove(place).way;
        let Forecast { rival, time, is_best_informed } = match track.plan(way, limit) {
            Planned::Done(forecast) => forecast,
            Planned::Stopped => {
                self.unplanned.push(Unplanned { way, price: limit * GROWTH, was_stopped: true });
                return;
            }
            Planned::Failed => return,
        };
        if is_best_informed {
            self.best_forecast = time;
        }
        if let Some(number) = rival {
            self.entered += 1;
            self.rivals.push(Rival { number, expected: time.min(most_expected), handicap: 1 });
        }
    }
}
