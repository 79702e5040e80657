//! The model's part in the hedge `empty_first`.
//!
//! The executor skips the rest of a join once an input has turned out empty. Of two orders that cost
//! about the same, the one that finds that out sooner is the better.

use super::part::{Part, lesser};
use super::path_kinds::SERIAL;
use super::rules::{LEFT, RIGHT, Shape};
use crate::graph::JoinKind;
use std::ops::Range;

/// With fewer expected rows, a relation or join is more likely empty than not.
pub const LIKELY_EMPTY: f64 = 0.5;
/// With this many, it is taken to have some.
pub(crate) const SURELY_SOME: f64 = 8.0;
/// With fewer, each further join may find no match for any of them.
const HANDFUL: f64 = 4.0;
/// A lookup by key changes the number of rows by such a factor.
const UNCHANGED: Range<f64> = 0.95..1.05;
/// The chance to plan with, by grade. It is well below that of a row count drawn at random, because
/// people seldom ask for what is not there, and a plan may be cached until it is.
const CHANCES: [f64; 9] = [0.0, 0.03, 0.08, 0.15, 0.22, 0.28, 0.33, 0.37, 0.6];

/// How likely a relation or join is to have no rows. Few grades keep prefixes comparable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Emptiness(u8);

impl Emptiness {
    pub const UNLIKELY: Self = Self(0);
    pub const LIKELY: Self = Self(3);
    const STRONGEST_GUESS: Self = Self(7);
    /// A read has found no row.
    pub const SEEN: Self = Self(8);

    #[inline]
    pub(super) fn of(expected_rows: f64) -> Self {
        match expected_rows {
            SURELY_SOME.. => Self::UNLIKELY,
            2.0.. => Self(1),
            LIKELY_EMPTY.. => Self(2),
            0.05.. => Self::LIKELY,
            _ => Self(4),
        }
    }

    /// The one test of whether to plan for a join without rows.
    pub fn is_likely(self) -> bool {
        self >= Self::LIKELY
    }

    #[inline]
    pub fn chance(self) -> f64 {
        CHANCES[usize::from(self.0)]
    }
}

/// How surely the input on this side leaves the join empty.
#[inline]
fn passed_on(shape: &Shape, side: usize, inputs: [&Part; 2]) -> Emptiness {
    let own = inputs[side].emptiness;
    let is_needed = match shape.kind {
        JoinKind::Inner | JoinKind::Semi => true,
        JoinKind::Left | JoinKind::Anti => side != shape.special_side,
        JoinKind::Full => false,
    };
    // One run with a row is enough.
    let runs_often = shape.is_lateral[side] && inputs[1 - side].rows >= HANDFUL;
    if is_needed && (!runs_often || own == Emptiness::SEEN) { own } else { Emptiness::UNLIKELY }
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
    let keeps_rows = |input: &&Part| UNCHANGED.contains(&(rows / input.unrounded_rows));
    if rows >= SURELY_SOME || inputs.iter().any(keeps_rows) {
        return inherited;
    }
    let is_one_more_hurdle = rows < HANDFUL
        && shape.kind != JoinKind::Left
        && inherited > Emptiness::UNLIKELY
        && inherited < Emptiness::STRONGEST_GUESS;
    Emptiness(inherited.0 + u8::from(is_one_more_hurdle)).max(Emptiness::of(rows))
}

/// Lowers the cost of what may be skipped. That counts for the left input, which is the prefix, so
/// that energy never falls. Two relations have no order.
#[inline]
pub(super) fn discount(shape: &Shape, inputs: [&Part; 2], joined: &mut Part) {
    let is_pair = inputs.iter().all(|input| input.single.is_some());
    let whole = joined.cost;
    for side in [LEFT, RIGHT].into_iter().take(if is_pair { 2 } else { 1 }) {
        let (first, chance) = (inputs[side], passed_on(shape, side, inputs).chance());
        if chance == 0.0 || shape.is_lateral[side] {
            continue;
        }
        for ((cost, whole), own) in joined.cost.iter_mut().zip(whole).zip(first.cost) {
            // On a kind of path that `first` does not lead, it is the inner side and runs in full.
            let before = if own <= whole { own } else { lesser(whole, first.cost[SERIAL]) };
            if before < whole {
                *cost = lesser(*cost, before + (whole - before) * (1.0 - chance));
            }
        }
    }
}
