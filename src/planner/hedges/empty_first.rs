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

use super::Hedge;
use super::forecast::Forecast;
use super::no_rescan::{forbids_rescan, rebuilds_too_often};
use super::stages::{Built, Join, ModelRules, Planned, directions};
use crate::pg::{Method, Path, Rel, Root};
use crate::planner::estimates::correction::Correction;
use qjoin_core::model::PENALTY;

/// A join is built again only for this much expected gain, and this share of its cost.
const LEAST_GAIN: f64 = 20.0;
const LEAST_SHARE: f64 = 0.01;
const MOST_TRIALS: usize = 2;

pub struct EmptyFirst;

impl Hedge for EmptyFirst {
    fn name(&self) -> &'static str {
        "empty_first"
    }

    fn extend_model(&self, rules: &mut ModelRules, _: &[Correction]) {
        rules.minds_empty_inputs = true;
    }

    fn choose_paths(&self, join: &mut Join) -> bool {
        prefer_early_end(join.root, join.rel, join.inputs, join.forecast)
    }

    /// The order of such a join counts on an early end, even if no method was changed for it.
    fn after_planning(&self, planned: &Planned) -> bool {
        planned.is_likely_empty
    }
}

/// Replaces the cheapest path by one that is expected to cost less, if there is one.
fn prefer_early_end(root: Root, join: Rel, inputs: &[[Built; 2]], forecast: &mut Forecast) -> bool {
    let may_be_empty = |[first, _]: &[Built; 2]| forecast.chance_of_no_rows(first.rel) > 0.0;
    let directions: Vec<_> = directions(inputs).filter(may_be_empty).collect();
    let is_open = |path: &Path| !directions.is_empty() && path.scan().cost < PENALTY;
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

    let mut best = cheapest;
    for (_, direction) in hopes.into_iter().take(MOST_TRIALS) {
        for path in trials(root, join, direction) {
            let expected = forecast.of(path).expected;
            if expected < least {
                (least, best) = (expected, path);
            }
        }
    }
    if best != cheapest {
        join.prefer_path(best);
    }
    best != cheapest
}

/// The paths that can read `first` before `second`. A hash join may do so either way round.
fn trials(root: Root, join: Rel, [first, second]: [Built; 2]) -> impl Iterator<Item = Path> {
    let is_forbidden = forbids_rescan(root, first, second);
    let attempts = [
        (first, second, Method::Loop),
        (first, second, Method::Hash),
        (second, first, Method::Hash),
    ];
    // A forbidden loop may have displaced the lookups.
    let lookups = is_forbidden.then_some((first, second, Method::Lookup));
    (attempts.into_iter().chain(lookups))
        .flat_map(move |(outer, inner, method)| {
            root.trial_paths(join, outer.rel, inner.rel, method)
        })
        .filter(move |path| {
            path.param_info().is_none()
                && !rebuilds_too_often(root, *path)
                && !(is_forbidden && path.needless_rescan().is_some())
        })
}
