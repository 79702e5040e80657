//! A second search, for queries that read only the first rows of the join or want them sorted.

use crate::pg::nodes::planner::Root;
use crate::pg::utils::host::Backend;
use qjoin_core::model::{FirstRows, Model, Sorted};
use qjoin_core::{Candidate, Options, Order, Solver, TreeShape, search};

/// A bushy start pays only if less than this share is read.
const SMALL_SHARE: f64 = 0.5;
/// A sort that adds less than this share is not worth a search to avoid it.
const NEGLIGIBLE: f64 = 0.02;
/// Past this cost, a join that is too large for a search of all trees is searched for an early sort.
const WORTH_A_THIRD_SEARCH: f64 = 2000.0;
const CLEARLY_CHEAPER: f64 = 0.9;
/// Where most rows are read, an early sort must beat the join methods that it rules out by more.
const FAR_CHEAPER: f64 = 0.8;

#[derive(Default)]
pub struct FastStarts {
    /// Orders that start fast or deliver sorted rows, best first.
    pub ranked: Vec<Candidate>,
    /// An order that should win, but only under its own row estimates.
    pub sizing_order: Option<Order>,
    /// The best left-deep order without a sort, if a wider search has beaten it. Its sort may be refused.
    pub plain: Option<Order>,
    /// The first of `ranked` may need a sort below its last joins.
    pub sorts_midway: bool,
}

/// `None` if the query could not gain from such orders. `best` is the cheapest in total.
/// Orders that cost over `margin` times what `best` needs for the same rows are not ranked.
pub fn search(
    root: Root,
    model: &mut Model,
    best: &Candidate,
    options: &Options,
    margin: f64,
    may_sort_early: bool,
) -> Option<FastStarts> {
    let ordered = !root.query_pathkeys().is_empty();
    let whole = model.evaluate(&best.order)?;
    let fraction = match root.tuple_fraction() {
        _ if root.query().has_aggregates() && !ordered => 1.0,
        rows if rows >= 1.0 => (rows / whole.rows).min(1.0),
        share if share > 0.0 => share,
        _ => 1.0,
    };
    if !ordered && fraction == 1.0 {
        return None;
    }
    if fraction == 1.0
        && model.sort_cost(&whole) < NEGLIGIBLE * model.without_penalties(best.objective)
    {
        return Some(FastStarts::default());
    }
    let quick =
        Options { solver: Solver::Auto, effort: options.effort.saturating_sub(1), ..*options };
    let sorted = if ordered { Sorted::ByIndex } else { Sorted::No };
    let left_deep = |model: &Model| {
        search::search(model, &quick, &Backend).map_or(Vec::new(), |own| own.candidates)
    };
    let mut ranked = model.for_first_rows(FirstRows { fraction, sorted }, left_deep)?;

    let to_beat = best.objective + if ordered { model.sort_cost(&whole) } else { 0.0 };
    let reads_little = fraction < SMALL_SHARE;
    let (usual, goal) =
        if reads_little { (best.objective, CLEARLY_CHEAPER) } else { (to_beat, FAR_CHEAPER) };
    let known = ranked.first().map_or(usual, |first| first.objective.min(usual));
    let may_be_bushy =
        reads_little && options.tree_shape != TreeShape::LeftDeep && model.size() > 3;
    let may_sort_midway = may_sort_early && ordered && known > WORTH_A_THIRD_SEARCH;
    let (mut plain, mut sorts_midway) = (None, false);
    if may_be_bushy || may_sort_midway {
        let wider = |model: &Model| {
            let limit = model.scaled(known, goal);
            let tree =
                may_be_bushy.then(|| search::best_small_tree(model, limit, options, &Backend));
            match tree {
                Some(Ok(tree)) => tree,
                _ if may_sort_midway => {
                    left_deep(model).into_iter().find(|first| first.objective < limit)
                }
                _ => None,
            }
        };
        let sorted = if ordered && may_sort_early { Sorted::Anyhow } else { sorted };
        let found = model.for_first_rows(FirstRows { fraction, sorted }, wider)?;
        if found.is_some() {
            sorts_midway = ordered;
            plain = ranked.first().map(|first| first.order.clone());
        }
        ranked.splice(..0, found);
    }

    let has_row_limit = root.tuple_fraction() >= 1.0;
    let sizing_order = has_row_limit
        .then(|| best_under_own_estimate(model, &ranked, whole.rows))
        .flatten()
        .filter(|own| own.objective < to_beat)
        .map(|own| own.order.clone());
    let limit = model.scaled(to_beat, margin);
    ranked.retain(|candidate| candidate.objective <= limit);
    Some(FastStarts { ranked, sizing_order, plain, sorts_midway })
}

/// The order with the least total cost tends to have the least estimate of the result, `least_rows`,
/// too. That makes a LIMIT look like a larger share of every other order than it does on its own.
fn best_under_own_estimate<'a>(
    model: &Model,
    ranked: &'a [Candidate],
    least_rows: f64,
) -> Option<&'a Candidate> {
    let repriced = ranked.iter().filter_map(|candidate| {
        let rows = model.evaluate(&candidate.order)?.rows;
        (rows > least_rows).then(|| (candidate.objective * least_rows / rows, candidate))
    });
    let (cost, candidate) = repriced.min_by(|a, b| a.0.total_cmp(&b.0))?;
    (cost < ranked[0].objective).then_some(candidate)
}
