//! One join search, from the planner's relations to the joined relation.

use super::freedom::Freedom;
use super::hedges::Hedges;
use super::inputs::flatten::{self, Piece};
use super::ordering::Ordering;
use super::orders::forced::{self, Names};
use super::orders::variation::Variation;
use super::paths::joined::{Joined, Member};
use super::report::outcome::{PinUse, Remarks, Search, Skip};
use super::session::Planning;
use crate::pg::{OwnPanic, Path, Rel, Root, catch_own_panic, raise};
use crate::{settings, stats};
use pgrx::PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;
use qjoin_core::graph::MAX_RELATIONS;
use qjoin_core::options::Options;
use std::rc::Rc;
use std::time::Instant;

/// Where qjoin stands among other extensions' join search hooks.
#[derive(Clone, Copy)]
pub struct Neighbours {
    /// Another hook gets qjoin's result.
    pub has_caller: bool,
    /// A hook that qjoin can call has hints for this statement.
    pub has_hints: bool,
}

/// Joins `inputs`, or returns `None` with the planner's state as it was, for PostgreSQL to do it.
pub fn join(planning: &mut Planning, root: Root, inputs: &[Rel], hooks: Neighbours) -> Option<Rel> {
    let can_postpone = || catch_own_panic(|| flatten::can_postpone(root, inputs)).unwrap_or(false);
    if !hooks.has_hints && can_postpone() {
        // Another extension would take a stand-in for a real relation.
        return match hooks.has_caller {
            true => join_for_now(planning, root, inputs),
            false => Some(Rel::postponed(inputs)),
        };
    }
    let started = Instant::now();
    let whole = flatten::open(inputs, &planning.pieces);
    root.forget_joins(&whole.replaced);

    let members = planning.members(&whole.inputs);
    let mut remarks =
        Remarks { corrections: std::mem::take(&mut planning.corrections), ..Remarks::default() };
    let outcome = attempt(root, || {
        if hooks.has_hints {
            return Err(Skip::Hinted);
        }
        order(planning, root, &members, &mut remarks)
    });
    let joined = outcome.as_ref().ok().map(|joined| joined.rel);
    if joined.is_none() {
        root.recall_joins(&whole.replaced);
    }

    let named = planning.request().map(|_| Names::new(&members).one_by_one()).unwrap_or_default();
    // The planner goes on to free some of the join's paths, so this is the last time to read them.
    let most_cost =
        joined.iter().flat_map(|rel| rel.pathlist()).map(Path::cost).fold(0.0, f64::max);
    let (is_empty, outcome) = (joined.is_some_and(Rel::is_empty), outcome.map(Rc::new));
    let search =
        Search { members, named, outcome, is_empty, most_cost, remarks, time: started.elapsed() };
    if let Some(event) = search.event() {
        stats::record(event, search.time);
    }
    planning.searches.push(search);
    joined
}

/// Joins a piece with little effort. The search of the whole join takes it apart again.
fn join_for_now(planning: &mut Planning, root: Root, inputs: &[Rel]) -> Option<Rel> {
    let checkpoint = root.checkpoint();
    let options = Options { effort: 1, ..Options::default() };
    let freedom = Freedom::of(&options, settings::cost_model(), false);
    let remarks = &mut Remarks { hedges: Hedges::new(freedom), ..Remarks::default() };
    let mut ordering = Ordering { root, options, freedom, pending: None, budget: None, remarks };
    let rel = attempt(root, || ordering.join(&planning.members(inputs))).ok()?.rel;
    let piece = Piece { rel, inputs: inputs.to_vec(), joins: root.joins_since(checkpoint) };
    planning.pieces.push(piece);
    Some(rel)
}

/// Takes back the joins that `search` has built if it fails, by a bug too.
fn attempt(root: Root, search: impl FnOnce() -> Result<Joined, Skip>) -> Result<Joined, Skip> {
    let checkpoint = root.checkpoint();
    let outcome = catch_own_panic(search).unwrap_or_else(|panic| match panic {
        OwnPanic::TooDeep => Err(Skip::TooDeep),
        OwnPanic::Bug(message) => Err(Skip::InternalError(message)),
    });
    if outcome.is_err() {
        root.roll_back(checkpoint);
    }
    outcome
}

fn order(
    planning: &mut Planning,
    root: Root,
    members: &[Member],
    remarks: &mut Remarks,
) -> Result<Joined, Skip> {
    if matches!(planning.variation(), Variation::Stock) {
        return Err(Skip::Asked);
    }
    if members.len() > MAX_RELATIONS {
        // PostgreSQL would search for minutes, and leave no graph.
        if planning.request().is_some_and(|request| request.wants_graph) {
            let message = format!(
                "the query joins more than {MAX_RELATIONS} relations, which is the most for a graph"
            );
            raise(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message.as_bytes(), None);
        }
        return Err(Skip::TooManyRelations);
    }
    let is_in_range = members.len() >= settings::min_relations();
    remarks.hedges = Hedges::new(Freedom::Written);
    if is_in_range && let Some(joined) = forced::join(members, &remarks.hedges, &mut remarks.notes)
    {
        return Ok(joined);
    }
    let is_varied = !matches!(planning.variation(), Variation::None);
    let freedom = Freedom::of(&settings::options(), settings::cost_model(), is_varied);
    // A pin fixes the joins but not the scans, and a lookup that it asks for may exist only under the
    // estimates that it was found with. So it gets the same estimates as a search.
    let lasting = Hedges::new(freedom).begin_search(&Member::rels(members));
    let joined = follow_pin(planning, root, members, remarks).unwrap_or_else(|| {
        if !is_in_range {
            return Err(Skip::TooFewRelations);
        }
        remarks.hedges = Hedges::new(freedom);
        ordering(planning, root, freedom, remarks).join(members)
    });
    remarks.hedges.end_search(lasting);
    joined
}

/// `None` if the statement has no pin that fits this search.
fn follow_pin(
    planning: &mut Planning,
    root: Root,
    members: &[Member],
    remarks: &mut Remarks,
) -> Option<Result<Joined, Skip>> {
    if !planning.pinnings.is_empty() && planning.may_check_estimates() {
        ordering(planning, root, Freedom::Written, remarks).check_only(members);
    }
    for (at, pinning) in planning.pinnings.iter_mut().enumerate() {
        let followed = match pinning.pin.is_stock {
            true => Ok(Err(Skip::Asked)),
            false => pinning.join(members, &remarks.hedges).map(Ok),
        };
        match followed {
            Ok(outcome) => {
                remarks.pin = PinUse::Used(pinning.pin.origin);
                return Some(outcome);
            }
            Err(misfit) if at == 0 => remarks.pin = PinUse::Misfit(misfit),
            Err(_) => {}
        }
    }
    None
}

fn ordering<'a>(
    planning: &'a mut Planning,
    root: Root,
    freedom: Freedom,
    remarks: &'a mut Remarks,
) -> Ordering<'a> {
    let budget = (freedom > Freedom::Paper).then_some(&mut planning.budget);
    let (options, pending) = (settings::options(), planning.pending.as_deref());
    Ordering { root, options, freedom, pending, budget, remarks }
}
