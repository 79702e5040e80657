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

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::Method;
use crate::pg::nodes::planner::Rel;
use crate::planner::estimates::correction::Correction;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::forecast::Forecast;
use crate::planner::hedges::no_rescan::{forbids_rescan, rebuilds_too_often};
use crate::planner::hedges::stages::{Built, BuiltJoin, ModelRules, Planned, directions};
use qjoin_core::PENALTY;

/// A join is built again only for this much expected gain, and this share of its cost.
const LEAST_GAIN: f64 = 20.0;
const LEAST_SHARE: f64 = 0.01;
const MOST_TRIALS: usize = 2;

pub struct EmptyFirst;

impl Hedge for EmptyFirst {
    fn extend_model(&self, rules: &mut ModelRules, _: &[Correction]) {
        rules.minds_empty_inputs = true;
    }

    fn choose_paths(&self, join: &mut BuiltJoin) -> bool {
        prefer_early_end(join.rel, join.inputs, join.forecast)
    }

    /// The order of such a join counts on an early end, even if no method was changed for it.
    fn after_planning(&self, planned: &Planned) -> bool {
        planned.is_likely_empty
    }
}

/// Replaces the cheapest path by one that is expected to cost less, if there is one.
fn prefer_early_end(join: Rel, inputs: &[[Built; 2]], forecast: &mut Forecast) -> bool {
    let may_be_empty = |[first, _]: &[Built; 2]| forecast.chance_of_no_rows(first.rel) > 0.0;
    let directions: Vec<_> = directions(inputs).filter(may_be_empty).collect();
    let is_open = |path: &Path| !directions.is_empty() && path.cost() < PENALTY;
    let Some(cheapest) = join.plain_paths().next().filter(is_open) else { return false };
    let current = forecast.of(cheapest);
    let mut least = current.expected - LEAST_GAIN.max(LEAST_SHARE * current.expected);

    // At best, a direction costs no more in full than the cheapest path.
    let hope = |direction: [Built; 2]| {
        let first = forecast.of_input(direction[0].rel.cheapest_total_path()?);
        let hope = first.expected + (1.0 - first.empty) * (current.full - first.full).max(0.0);
        (hope < least).then_some((hope, direction))
    };
    let mut hopes: Vec<_> = directions.into_iter().filter_map(hope).collect();
    hopes.sort_by(|a, b| a.0.total_cmp(&b.0));

    let mut best = None;
    for (_, [first, second]) in hopes.into_iter().take(MOST_TRIALS) {
        let is_forbidden = forbids_rescan(first, second);
        let mut is_best_yet = |&path: &Path| {
            let is_allowed =
                !(rebuilds_too_often(path) || (is_forbidden && path.needless_rescan().is_some()));
            let expected = if is_allowed { forecast.of(path).expected } else { f64::INFINITY };
            (expected < least).then(|| least = expected).is_some()
        };
        // A hash join may read `first` first either way round. A forbidden loop may displace the lookups.
        let [ahead, reversed] = [[first.rel, second.rel], [second.rel, first.rel]];
        let trials = [(ahead, Method::Loop), (ahead, Method::Hash), (reversed, Method::Hash)];
        for (sides, method) in
            trials.into_iter().chain(is_forbidden.then_some((ahead, Method::Lookup)))
        {
            best = join.try_method(sides, method, &mut is_best_yet).or(best);
        }
    }
    best.map(|path| join.prefer_path(path)).is_some()
}
