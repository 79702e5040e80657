//! The model's part in the hedge `empty_first`.
//!
//! The executor skips the rest of a join once an input has turned out empty. Of two orders that cost
//! about the same, the one that finds that out sooner is the better.

use super::part::{Part, lesser};
use super::path_kinds::SERIAL;
use super::rules::{LEFT, RIGHT, Shape};
use crate::graph::JoinKind;
use std::ops::Range;

/// With fewer expected rows, a relation or join is more likely empty than not: if it has a row or none, this is
/// the even chance.
pub const LIKELY_EMPTY: f64 = 0.5;
/// With this many expected rows, it is taken to have some. Even if the estimate is four times too high, rows that
/// fall at random then miss only one time in seven. A higher bound would give most small joins a grade, and the
/// search more prefixes to keep apart.
pub(crate) const SURELY_SOME: f64 = 8.0;
/// With fewer rows, each further join may find no match for any of them. It is a round guess: if each finds one
/// half the time, four rows all miss only one time in sixteen.
const HANDFUL: f64 = 4.0;
/// A join that changes the number of rows by such a factor is a lookup by key, which loses no row. The margin
/// is for sampled statistics. A wider one would take a weak filter for a lookup.
const UNCHANGED: Range<f64> = 0.95..1.05;
/// By grade, the share of the later work that a plan may count on skipping. These are weights, picked by trial,
/// and not the frequency of empty inputs. With higher ones, a plan accepts a dear order for an early end that may
/// not come: people seldom ask for what is not there, and a plan may be cached until it is. So even an input
/// that was seen empty stays well below 1. With lower ones, a small difference in cost outweighs the early end.
const CHANCES: [f64; 9] = [0.0, 0.03, 0.08, 0.15, 0.22, 0.28, 0.33, 0.37, 0.6];

/// How likely a relation or join is to have no rows. Few grades keep prefixes comparable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Emptiness(u8);

impl Emptiness {
    pub const UNLIKELY: Self = Self(0);
    const POSSIBLE: Self = Self(1);
    const PLAUSIBLE: Self = Self(2);
    pub const LIKELY: Self = Self(3);
    const VERY_LIKELY: Self = Self(4);
    /// Joins of a handful of rows raise the grade one by one, up to this.
    const STRONGEST_GUESS: Self = Self(7);
    /// A read has found no row.
    pub const SEEN: Self = Self(8);

    /// The grade of an estimate that has not been rounded up to one row. Estimates err by factors, so the bounds
    /// lie a factor of four or more apart. Finer steps would tell apart what the statistics cannot.
    #[inline]
    pub(super) fn of(expected_rows: f64) -> Self {
        match expected_rows {
            SURELY_SOME.. => Self::UNLIKELY,
            2.0.. => Self::POSSIBLE,
            LIKELY_EMPTY.. => Self::PLAUSIBLE,
            0.05.. => Self::LIKELY,
            _ => Self::VERY_LIKELY,
        }
    }

    /// The grade after one more join that may find no match. It adds to a guess, but never makes one certain.
    #[inline]
    fn after_one_more_hurdle(self) -> Self {
        if self > Self::UNLIKELY && self < Self::STRONGEST_GUESS { Self(self.0 + 1) } else { self }
    }

    /// The one test of whether to plan for a join without rows.
    pub fn is_likely(self) -> bool {
        self >= Self::LIKELY
    }

    /// The chance of no rows to plan with.
    #[inline]
    pub fn chance(self) -> f64 {
        CHANCES[usize::from(self.0)]
    }
}

/// How surely the input on this side leaves the join empty.
#[inline]
fn passed_on(shape: &Shape, side: usize, inputs: [&Part; 2]) -> Emptiness {
    let emptiness = inputs[side].emptiness;
    let is_needed = match shape.kind {
        JoinKind::Inner | JoinKind::Semi => true,
        JoinKind::Left | JoinKind::Anti => side != shape.special_side,
        JoinKind::Full => false,
    };
    if !is_needed {
        return Emptiness::UNLIKELY;
    }
    // A lateral side runs for each row of the other, and one run with a row is enough.
    let runs_often = shape.is_lateral[side] && inputs[1 - side].rows >= HANDFUL;
    if runs_often && emptiness != Emptiness::SEEN {
        return Emptiness::UNLIKELY;
    }
    emptiness
}

/// Grades a join by its inputs alone.
#[inline]
pub(super) fn of_inputs(shape: &Shape, inputs: [&Part; 2]) -> Emptiness {
    passed_on(shape, LEFT, inputs).max(passed_on(shape, RIGHT, inputs))
}

/// Grades a join that is expected to have `rows`, before any floor.
#[inline]
pub(super) fn of_join(shape: &Shape, inputs: [&Part; 2], rows: f64) -> Emptiness {
    let inherited = of_inputs(shape, inputs);
    let keeps_rows_of = |input: &Part| UNCHANGED.contains(&(rows / input.unrounded_rows));
    if rows >= SURELY_SOME || inputs.into_iter().any(keeps_rows_of) {
        return inherited;
    }
    let may_lose_every_row = rows < HANDFUL && shape.kind != JoinKind::Left;
    let by_inputs = if may_lose_every_row { inherited.after_one_more_hurdle() } else { inherited };
    by_inputs.max(Emptiness::of(rows))
}

/// Lowers the cost of the work that an empty input would skip.
///
/// Only the left input counts as read first. It is the prefix, and so energy never falls as a prefix grows. Two
/// single relations have no order, so there either may be first.
#[inline]
pub(super) fn discount(shape: &Shape, inputs: [&Part; 2], joined: &mut Part) {
    let is_pair = inputs.iter().all(|input| input.single.is_some());
    let first_sides: &[usize] = if is_pair { &[LEFT, RIGHT] } else { &[LEFT] };
    let full_costs = joined.cost;
    for &side in first_sides {
        let chance = passed_on(shape, side, inputs).chance();
        // A lateral side cannot be read first.
        if chance == 0.0 || shape.is_lateral[side] {
            continue;
        }
        let first = inputs[side];
        for (kind, full_cost) in full_costs.into_iter().enumerate() {
            // On a kind of path that `first` does not lead, it is the inner side and runs in full.
            let first_cost = if first.cost[kind] <= full_cost {
                first.cost[kind]
            } else {
                lesser(full_cost, first.cost[SERIAL])
            };
            if first_cost < full_cost {
                let expected = first_cost + (full_cost - first_cost) * (1.0 - chance);
                joined.cost[kind] = lesser(joined.cost[kind], expected);
            }
        }
    }
}
