//! One join search, from the planner's relations to the joined relation.

use super::freedom::Freedom;
use super::hedges::Hedges;
use super::inputs::aliases;
use super::inputs::flatten::{self, Piece};
use super::ordering::Ordering;
use super::orders::forced;
use super::orders::variation::Variation;
use super::paths::joined::{Joined, Member};
use super::report::outcome::{PinUse, Remarks, Search, Skip};
use super::session::Planning;
use crate::order_syntax::Name;
use crate::pg::utils::unwind::{OwnPanic, catch_own_panic, raise};
use crate::pg::{Rel, Root};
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
pub fn join(planning: &Planning, root: Root, inputs: &[Rel], hooks: Neighbours) -> Option<Rel> {
    let can_postpone = || catch_own_panic(|| flatten::can_postpone(root, inputs)).unwrap_or(false);
    if !hooks.has_hints && can_postpone() {
        // Another extension would take a stand-in for a real relation.
        return match hooks.has_caller {
            true => join_for_now(planning, root, inputs),
            false => Some(Rel::postponed(inputs)),
        };
    }
    let started = Instant::now();
    let whole = flatten::open(inputs, &planning.pieces.borrow());
    root.forget_joins(&whole.replaced);

    let members = members(planning, root, &whole.inputs);
    let mut remarks = Remarks { corrections: planning.corrections.take(), ..Remarks::default() };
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

    let is_empty = joined.is_some_and(Rel::is_empty);
    let named =
        if planning.request.is_some() { base_relations(root, &members) } else { Vec::new() };
    let outcome = outcome.map(Rc::new);
    let search = Search { members, named, outcome, is_empty, remarks, time: started.elapsed() };
    if let Some(event) = search.event() {
        stats::record(event, search.time);
    }
    planning.searches.borrow_mut().push(search);
    joined
}

/// Joins a piece with little effort. The search of the whole join takes it apart again.
fn join_for_now(planning: &Planning, root: Root, inputs: &[Rel]) -> Option<Rel> {
    let checkpoint = root.checkpoint();
    let options = Options { effort: 1, ..Options::default() };
    let freedom = Freedom::of(&options, settings::cost_model(), false);
    let mut ordering = Ordering {
        root,
        options,
        freedom,
        variation: &Variation::None,
        capture: None,
        budget: None,
        remarks: &mut Remarks { hedges: Hedges::new(freedom), ..Remarks::default() },
    };
    let rel = attempt(root, || ordering.join(&members(planning, root, inputs))).ok()?.rel;
    let piece = Piece { rel, inputs: inputs.to_vec(), joins: root.joins_since(checkpoint) };
    planning.pieces.borrow_mut().push(piece);
    Some(rel)
}

fn members(planning: &Planning, root: Root, inputs: &[Rel]) -> Vec<Member> {
    let member = |&rel: &Rel| match planning.earlier_search(rel) {
        Some(joined) => Member::of(joined),
        None => Member::new(root, rel),
    };
    inputs.iter().map(member).collect()
}

fn base_relations(root: Root, members: &[Member]) -> Vec<(Name, Member)> {
    let mut names = aliases::unique_names(root);
    let relids = members.iter().flat_map(|member| member.rel.relids().iter());
    relids
        .filter_map(|relid| Some((names.remove(&relid)?, Member::new(root, root.relation(relid)?))))
        .collect()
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
    planning: &Planning,
    root: Root,
    members: &[Member],
    remarks: &mut Remarks,
) -> Result<Joined, Skip> {
    if matches!(planning.variation(), Variation::Stock) {
        return Err(Skip::Asked);
    }
    if members.len() > MAX_RELATIONS {
        // PostgreSQL would search for minutes, and leave no graph.
        if planning.capture().is_some() {
            let message = format!(
                "the query joins more than {MAX_RELATIONS} relations, which is the most for a graph"
            );
            raise(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message.as_bytes(), None);
        }
        return Err(Skip::TooManyRelations);
    }
    let is_in_range = members.len() >= settings::min_relations();
    remarks.hedges = Hedges::new(Freedom::Written);
    if is_in_range
        && let Some(joined) = forced::join(root, members, &remarks.hedges, &mut remarks.notes)
    {
        return Ok(joined);
    }
    let is_varied = !matches!(planning.variation(), Variation::None);
    let freedom = Freedom::of(&settings::options(), settings::cost_model(), is_varied);
    // A pin fixes the joins but not the scans, and a lookup that it asks for may exist only under the
    // estimates that it was found with. So it gets the same estimates as a search.
    let lasting = Hedges::new(freedom).begin_search(root, &Member::rels(members));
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
    planning: &Planning,
    root: Root,
    members: &[Member],
    remarks: &mut Remarks,
) -> Option<Result<Joined, Skip>> {
    if !planning.pinnings.is_empty() && planning.may_check_estimates() {
        ordering(planning, root, Freedom::Written, remarks).check_only(members);
    }
    for (at, pinning) in planning.pinnings.iter().enumerate() {
        let followed = match pinning.pin.is_stock {
            true => Ok(Err(Skip::Asked)),
            false => pinning.join(root, members, &remarks.hedges).map(Ok),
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
    planning: &'a Planning,
    root: Root,
    freedom: Freedom,
    remarks: &'a mut Remarks,
) -> Ordering<'a> {
    Ordering {
        root,
        options: settings::options(),
        freedom,
        variation: planning.variation(),
        capture: planning.capture(),
        budget: (freedom > Freedom::Paper).then_some(&planning.budget),
        remarks,
    }
}
