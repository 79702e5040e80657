//! Further searches, for queries that read only the first rows of the join or want them sorted.
//!
//! The first search finds the order that is cheapest in total. The second finds the left-deep orders that are
//! cheapest for the rows that are read, beginning at a sorted scan if the query wants them sorted. Where much is
//! at stake, a third also tries bushy trees, and a sort below the last joins.

use crate::pg::nodes::planner::Root;
use crate::pg::utils::host::Backend;
use qjoin_core::model::{FirstRows, Model, Sorted};
use qjoin_core::{Candidate, Options, Order, Solver, TreeShape, search};

// These values are judgements. They weigh planning time and the model's error against plans that are missed.

/// Bushy trees are searched again only if less than this share of the join is read. The nearer the share is to
/// the whole, the more the search would only repeat the first one.
const SMALL_SHARE: f64 = 0.5;
/// With up to this many relations, every tree is left-deep but for the sides of a join, which PostgreSQL tries.
const ALWAYS_LEFT_DEEP: usize = 3;
/// If all rows are read, a sort that adds less than this share to the cost is not worth a search to avoid it.
/// That share is the most that is lost. With none, every ORDER BY and GROUP BY would be searched twice.
const NEGLIGIBLE_SORT_SHARE: f64 = 0.02;
/// Past this cost, a join whose trees are not all searched is searched for an early sort. With a lower value,
/// short queries would pay for a search that can save them little. With a higher one, dearer queries would
/// join all their rows before they sort.
const WORTH_A_THIRD_SEARCH: f64 = 2000.0;
/// The third search must bring the cost down to this share of the best that is known. Nearer to 1, its order
/// would be built for a gain that is within the model's error. Further from it, real gains would be missed.
const CLEARLY_CHEAPER: f64 = 0.9;
/// The same where most rows are read. It asks for more, because the joins above an early sort must keep its
/// order, which rules out hash joins for all those rows.
const FAR_CHEAPER: f64 = 0.8;

/// What the further searches have found.
#[derive(Default)]
pub struct FastStarts {
    /// Orders that start fast or deliver sorted rows, best first.
    pub ranked: Vec<Candidate>,
    /// An order that should win, but only under its own row estimates. So it must be built before the others.
    pub sizing_order: Option<Order>,
    /// The second search's best order, if the third has beaten it. It is needed if the early sort is refused.
    pub plain: Option<Order>,
    /// The first of `ranked` may need a sort below its last joins.
    pub sorts_midway: bool,
}

/// What the third search may try, and what it has to achieve.
struct WiderSearch {
    may_be_bushy: bool,
    may_sort_midway: bool,
    /// The least objective that is known so far.
    known_objective: f64,
    /// An order must cost less than this share of that.
    required_share: f64,
}

/// Searches for the orders that suit a LIMIT, a cursor or a wanted sort order. Returns `None` if the query could
/// not gain from such orders, or if the cost model cannot price them.
///
/// `best` is the cheapest order in total. Orders that cost over `margin` times what it needs, with its sort, are
/// not ranked. `model` is changed only while a search runs.
pub fn search(
    root: Root,
    model: &mut Model,
    best: &Candidate,
    options: &Options,
    margin: f64,
    may_sort_early: bool,
) -> Option<FastStarts> {
    let wants_order = !root.query_pathkeys().is_empty();
    let whole = model.evaluate(&best.order)?;
    let fraction = share_read(root, whole.rows, wants_order);
    if fraction == 1.0 {
        if !wants_order {
            return None;
        }
        let best_cost = model.without_penalties(best.objective);
        if model.sort_cost(&whole) < NEGLIGIBLE_SORT_SHARE * best_cost {
            return Some(FastStarts::default());
        }
    }

    // The second search.
    let sorted = if wants_order { Sorted::ByIndex } else { Sorted::No };
    let goal = FirstRows { fraction, sorted };
    let mut ranked = model.for_first_rows(goal, |model| left_deep_orders(model, options))?;

    // What the third search would have to beat.
    let sort_cost = if wants_order { model.sort_cost(&whole) } else { 0.0 };
    let best_with_sort = best.objective + sort_cost;
    let reads_little = fraction < SMALL_SHARE;
    let mut known_objective = if reads_little { best.objective } else { best_with_sort };
    if let Some(first) = ranked.first() {
        known_objective = first.objective.min(known_objective);
    }
    let allows_bushy = options.tree_shape != TreeShape::LeftDeep;
    let wider = WiderSearch {
        may_be_bushy: reads_little && allows_bushy && model.size() > ALWAYS_LEFT_DEEP,
        may_sort_midway: may_sort_early && wants_order && known_objective > WORTH_A_THIRD_SEARCH,
        known_objective,
        required_share: if reads_little { CLEARLY_CHEAPER } else { FAR_CHEAPER },
    };

    // The third search.
    let mut plain = None;
    let mut sorts_midway = false;
    if wider.may_be_bushy || wider.may_sort_midway {
        let sorted = if wants_order && may_sort_early { Sorted::Anyhow } else { sorted };
        let goal = FirstRows { fraction, sorted };
        if let Some(better) = model.for_first_rows(goal, |model| wider.run(model, options))? {
            sorts_midway = wants_order;
            plain = ranked.first().map(|first| first.order.clone());
            ranked.insert(0, better);
        }
    }

    let has_row_limit = root.tuple_fraction() >= 1.0;
    let mut sizing_order = None;
    if has_row_limit
        && let Some(candidate) = best_under_own_estimate(model, &ranked, whole.rows)
        && candidate.objective < best_with_sort
    {
        sizing_order = Some(candidate.order.clone());
    }

    let limit = model.scaled(best_with_sort, margin);
    ranked.retain(|candidate| candidate.objective <= limit);
    Some(FastStarts { ranked, sizing_order, plain, sorts_midway })
}

/// The share of the join's `rows` that the query reads.
fn share_read(root: Root, rows: f64, wants_order: bool) -> f64 {
    // An aggregate needs all rows, unless sorted groups let it end early.
    if root.query().has_aggregates() && !wants_order {
        return 1.0;
    }
    // PostgreSQL gives a number of rows from 1 on, a share below that, and 0 for all rows.
    let tuple_fraction = root.tuple_fraction();
    if tuple_fraction >= 1.0 {
        (tuple_fraction / rows).min(1.0)
    } else if tuple_fraction > 0.0 {
        tuple_fraction
    } else {
        1.0
    }
}

/// The best left-deep orders of `model`, best first. They are searched for with one level less effort than the
/// first search had, which halves the budget.
fn left_deep_orders(model: &Model, options: &Options) -> Vec<Candidate> {
    let effort = options.effort.saturating_sub(1);
    let quick = Options { solver: Solver::Auto, effort, ..*options };
    match search::search(model, &quick, &Backend) {
        Ok(found) => found.candidates,
        Err(_) => Vec::new(),
    }
}

impl WiderSearch {
    /// The best order that is cheap enough, if there is one. `model` must be pricing the first rows.
    fn run(&self, model: &Model, options: &Options) -> Option<Candidate> {
        let limit = model.scaled(self.known_objective, self.required_share);
        // This covers the left-deep orders too, but fails if the join is too large for it.
        if self.may_be_bushy
            && let Ok(tree) = search::best_small_tree(model, limit, options, &Backend)
        {
            return tree;
        }
        if !self.may_sort_midway {
            return None;
        }
        left_deep_orders(model, options).into_iter().find(|candidate| candidate.objective < limit)
    }
}

/// The candidate that would beat the first of `ranked` if it were priced with its own estimate of the result.
///
/// The order with the least total cost tends to have the least estimate of the result, `least_rows`,
/// too. That makes a LIMIT look like a larger share of every other order than it does on its own.
fn best_under_own_estimate<'a>(
    model: &Model,
    ranked: &'a [Candidate],
    least_rows: f64,
) -> Option<&'a Candidate> {
    let repriced = ranked.iter().filter_map(|candidate| {
        let rows = model.evaluate(&candidate.order)?.rows;
        if rows > least_rows {
            Some((candidate.objective * least_rows / rows, candidate))
        } else {
            None
        }
    });
    let (cost, candidate) = repriced.min_by(|(cost, _), (other, _)| cost.total_cmp(other))?;
    if cost < ranked[0].objective { Some(candidate) } else { None }
}
