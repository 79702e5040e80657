//! One join search, from the planner's relations to the joined relation.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::unwind::{OwnPanic, catch_own_panic, raise};
use crate::pins::cache::Origin;
use crate::planner::freedom::Freedom;
use crate::planner::hedges::set::Hedges;
use crate::planner::inputs::flatten;
use crate::planner::inputs::flatten::Piece;
use crate::planner::ordering::Ordering;
use crate::planner::orders::forced;
use crate::planner::orders::variation::Variation;
use crate::planner::paths::joined::{Joined, Member};
use crate::planner::report::outcome::{PinUse, Remarks, Search, Skip};
use crate::planner::session::Planning;
use crate::stats::Event;
use crate::{settings, stats};
use pgrx::PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;
use qjoin_core::Options;
use qjoin_core::graph::MAX_RELATIONS;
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
    let checkpoint = root.checkpoint();
    if !whole.replaced.is_empty() {
        root.roll_back(&Vec::from_iter(
            checkpoint.iter().copied().filter(|own| !whole.replaced.contains(own)),
        ));
    }

    let members = planning.members(&whole.inputs);
    let corrections = std::mem::take(&mut planning.corrections);
    let remarks = Remarks { corrections, ..Remarks::default() };
    let mut searcher = Searcher { planning, members: &members, remarks };
    let outcome = attempt(|| if hooks.has_hints { Err(Skip::HINTED) } else { searcher.order() });
    let remarks = searcher.remarks;
    let joined = outcome.as_ref().ok().map(|joined| joined.rel);
    if joined.is_none() {
        root.roll_back(&checkpoint);
    }

    // The planner goes on to free some of the join's paths, so this is the last time to read them.
    let most_cost =
        joined.iter().flat_map(|rel| rel.pathlist()).map(Path::cost).fold(0.0, f64::max);
    let (is_empty, outcome) = (joined.is_some_and(Rel::is_empty), outcome.map(Rc::new));
    let search = Search { members, outcome, is_empty, most_cost, remarks, time: started.elapsed() };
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
    let (request, budget, search) = Default::default();
    let mut ordering = Ordering { root, options, freedom, request, budget, remarks, search };
    let joined = attempt(|| ordering.join(&planning.members(inputs)));
    let rel = joined.inspect_err(|_| root.roll_back(&checkpoint)).ok()?.rel;
    let joins = root.checkpoint().split_off(checkpoint.len());
    planning.pieces.push(Piece { rel, inputs: inputs.to_vec(), joins });
    Some(rel)
}

/// A bug is one more reason to leave the search to PostgreSQL.
fn attempt(search: impl FnOnce() -> Result<Joined, Skip>) -> Result<Joined, Skip> {
    catch_own_panic(search).unwrap_or_else(|panic| match panic {
        OwnPanic::TooDeep => Err(Skip::TOO_DEEP),
        OwnPanic::Bug(message) => Err(Skip(Some(Event::InternalError), message.into())),
    })
}

struct Searcher<'a> {
    planning: &'a mut Planning,
    members: &'a [Member],
    remarks: Remarks,
}

impl Searcher<'_> {
    fn order(&mut self) -> Result<Joined, Skip> {
        let members = self.members;
        if matches!(self.planning.variation(), Variation::Stock) {
            return Err(Skip::ASKED);
        }
        if members.len() > MAX_RELATIONS {
            let excess = format!("more than {MAX_RELATIONS} relations");
            // PostgreSQL would search for minutes, and leave no graph.
            if self.planning.request.as_ref().is_some_and(|request| request.wants_graph) {
                let message = format!("the query joins {excess}, which is the most for a graph");
                raise(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message.as_bytes(), None);
            }
            return Err(Skip(Some(Event::TooManyRelations), excess.into()));
        }
        let is_in_range = members.len() >= settings::MIN_RELATIONS.get() as usize;
        self.remarks.hedges = Hedges::new(Freedom::Written);
        if is_in_range
            && let Some(joined) =
                forced::join(members, &self.remarks.hedges, &mut self.remarks.notes)
        {
            return Ok(joined);
        }
        let is_varied = !matches!(self.planning.variation(), Variation::None);
        let freedom = Freedom::of(&settings::options(), settings::cost_model(), is_varied);
        // A pin fixes the joins but not the scans, and a lookup that it asks for may exist only under the
        // estimates that it was found with. So it gets the same estimates as a search.
        let (joined, acted) = Hedges::new(freedom).around_search(&Member::rels(members), || {
            self.follow_pin().unwrap_or_else(|| {
                is_in_range.then_some(()).ok_or(Skip::TOO_FEW)?;
                self.remarks.hedges = Hedges::new(freedom);
                self.ordering(freedom).join(members)
            })
        });
        self.remarks.hedges.note_acted(acted);
        joined
    }

    /// `None` if the statement has no pin that fits this search.
    fn follow_pin(&mut self) -> Option<Result<Joined, Skip>> {
        let members = self.members;
        if !self.planning.pinnings.is_empty() && self.planning.may_check_estimates() {
            self.ordering(Freedom::Written).check_only(members);
        }
        for (at, pinning) in self.planning.pinnings.iter_mut().enumerate() {
            let followed = match pinning.pin.is_stock {
                true if pinning.pin.origin == Origin::AfterError => Ok(Err(Skip::AFTER_ERROR)),
                true => Ok(Err(Skip::ASKED)),
                false => pinning.join(members, &self.remarks.hedges).map(Ok),
            };
            match followed {
                Ok(outcome) => {
                    self.remarks.pin = PinUse::Used(pinning.pin.origin);
                    return Some(outcome);
                }
                Err(misfit) if at == 0 => self.remarks.pin = PinUse::Misfit(misfit),
                Err(_) => {}
            }
        }
        None
    }

    fn ordering(&mut self, freedom: Freedom) -> Ordering<'_> {
        let budget = (freedom > Freedom::Paper).then_some(&mut self.planning.budget);
        let (root, request) = (self.members[0].rel.root(), self.planning.request.as_ref());
        let (options, remarks) = (settings::options(), &mut self.remarks);
        Ordering { root, options, freedom, request, budget, remarks, search: Vec::new() }
    }
}
