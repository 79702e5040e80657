//! `empty_first`: reads first the side of a join that may well have no rows.
//!
//! ```sql
//! WITH latest AS MATERIALIZED (SELECT person_id, max(day) FROM orders GROUP BY 1)
//! SELECT * FROM team t JOIN person p ON p.team_id = t.id JOIN latest ON latest.person_id = p.id
//! WHERE t.id = 1573 AND t.grade = 5
//! ```
//!
//! PostgreSQL never estimates less than one row, and `add_path` keeps what is cheapest when all of it
//! runs. But the executor skips the rest of a join once an input has turned out empty. The model prefers
//! orders that find that out soon, and this chooses each join's sides and method to match.
//!
//! The model's part is in `qjoin_core::model::emptiness`.

use crate::pg::nodes::plan::Method;
use crate::pg::nodes::planner::Rel;
use crate::pg::optimizer::paths::Spare;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::forecast::{Forecast, Outlook};
use crate::planner::hedges::no_rescan::{forbids_rescan, rebuilds_too_often};
use crate::planner::hedges::stages::{Built, BuiltJoin, Planned, directions};
use qjoin_core::PENALTY;

/// A join is built again only for this much expected gain. It is a round guess at what building it takes:
/// below it, planning loses more time than the run can win, and above it, short queries miss an early end.
const LEAST_GAIN: f64 = 20.0;
/// Nor is it built again for less than this share of its cost, which `add_path` too takes for a tie.
const LEAST_SHARE: f64 = 0.01;
/// At most this many of a join's directions are tried, the most promising first. Each takes three or four
/// calls of `make_join_rel`. Two cover a pair either way round, and more would slow large searches.
const MOST_DIRECTIONS: usize = 2;

pub struct EmptyFirst;

impl Hedge for EmptyFirst {
    fn name(&self) -> &'static str {
        "empty_first"
    }

    fn choose_paths(&self, join: &mut BuiltJoin) -> bool {
        let Some(path) = find_earlier_end(join.rel, join.inputs, join.forecast) else {
            return false;
        };
        join.rel.prefer_path(path);
        true
    }

    /// The order of a join that is likely empty counts on an early end, even if no method was changed for it.
    fn after_planning(&self, planned: &Planned) -> bool {
        planned.is_likely_empty
    }
}

/// One way to run a join: by reading `first`, which may be empty, before `second`.
struct Direction {
    first: Built,
    second: Built,
    /// The least expected cost that a path in this direction can have.
    at_best: f64,
}

/// Builds an unfinished join again with an input first that may be empty. Returns the best such path, if it is
/// expected to cost clearly less than the join's cheapest. The join's own paths stay as they are.
fn find_earlier_end(join: Rel, inputs: &[[Built; 2]], forecast: &mut Forecast) -> Option<Spare> {
    if !inputs.iter().flatten().any(|input| forecast.may_be_empty(input.rel)) {
        return None;
    }
    let cheapest = join.plain_paths().next()?;
    // The penalty for a disabled node would drown every real cost.
    if cheapest.cost() >= PENALTY {
        return None;
    }
    let current = forecast.of(cheapest);
    let mut to_beat = current.expected - LEAST_GAIN.max(LEAST_SHARE * current.expected);

    let mut best = None;
    for Direction { first, second, .. } in promising_directions(inputs, current, to_beat, forecast)
    {
        let is_rescan_forbidden = forbids_rescan(first, second);
        let mut try_method = |outer: Built, inner: Built, method: Method| {
            let better = join.try_method([outer.rel, inner.rel], method, |&path| {
                if rebuilds_too_often(path) {
                    return false;
                }
                if is_rescan_forbidden && path.needless_rescan().is_some() {
                    return false;
                }
                let expected = forecast.of(path).expected;
                let is_best_yet = expected < to_beat;
                if is_best_yet {
                    to_beat = expected;
                }
                is_best_yet
            });
            if better.is_some() {
                best = better;
            }
        };
        try_method(first, second, Method::Loop);
        // A hash join may read either of its sides first.
        try_method(first, second, Method::Hash);
        try_method(second, first, Method::Hash);
        // The forbidden loop may have displaced the lookups, so they get a turn of their own.
        if is_rescan_forbidden {
            try_method(first, second, Method::Lookup);
        }
    }
    best
}

/// The few directions that have the best hope of costing less than `to_beat`. `current` is the outlook of the
/// join's cheapest path.
fn promising_directions(
    inputs: &[[Built; 2]],
    current: Outlook,
    to_beat: f64,
    forecast: &mut Forecast,
) -> Vec<Direction> {
    let mut promising = Vec::new();
    for [first, second] in directions(inputs) {
        if !forecast.may_be_empty(first.rel) {
            continue;
        }
        let Some(first_path) = first.rel.cheapest_total_path() else {
            continue;
        };
        // At best, a direction costs no more in full than the cheapest path.
        let outlook = forecast.of_input(first_path);
        let rest = (current.full - outlook.full).max(0.0);
        let at_best = outlook.expected + (1.0 - outlook.empty) * rest;
        if at_best < to_beat {
            promising.push(Direction { first, second, at_best });
        }
    }
    promising.sort_by(|a, b| a.at_best.total_cmp(&b.at_best));
    promising.truncate(MOST_DIRECTIONS);
    promising
}
