//! One join search, from the planner's relations to the joined relation.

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
    // PostgreSQL splits a large join into pieces, and has each searched apart. A piece waits for the search of
    // the whole join if it can.
    if !hooks.has_hints && can_postpone(root, inputs) {
        // Another extension would take a stand-in for a real relation.
        if hooks.has_caller {
            return join_for_now(planning, root, inputs);
        }
        return Some(Rel::postponed(inputs));
    }

    let started = Instant::now();
    let whole = flatten::open(inputs, &planning.pieces);
    let checkpoint = root.checkpoint();
    // The planner must forget the joins inside the pieces that were taken apart, or it would use them again.
    if !whole.replaced.is_empty() {
        let mut kept_joins = checkpoint.clone();
        kept_joins.retain(|join| !whole.replaced.contains(join));
        root.roll_back(&kept_joins);
    }

    let members = planning.members(&whole.inputs);
    let corrections = std::mem::take(&mut planning.corrections);
    let remarks = Remarks { corrections, ..Remarks::default() };
    let mut searcher = Searcher { planning, members: &members, remarks };
    let outcome = if hooks.has_hints { Err(Skip::HINTED) } else { attempt(|| searcher.order()) };
    let remarks = searcher.remarks;
    let joined_rel = outcome.as_ref().ok().map(|joined| joined.rel);
    if joined_rel.is_none() {
        root.roll_back(&checkpoint);
    }

    let search = Search {
        members,
        outcome: outcome.map(Rc::new),
        is_empty: joined_rel.is_some_and(Rel::is_empty),
        // The planner goes on to free some of the join's paths, so this is the last time to read them.
        most_cost: joined_rel.map_or(0.0, cost_of_dearest_path),
        remarks,
        time: started.elapsed(),
    };
    if let Some(event) = search.event() {
        stats::record(event, search.time);
    }
    planning.searches.push(search);
    joined_rel
}

/// If finding out meets a bug, the piece is searched on its own.
fn can_postpone(root: Root, inputs: &[Rel]) -> bool {
    catch_own_panic(|| flatten::can_postpone(root, inputs)).unwrap_or(false)
}

fn cost_of_dearest_path(rel: Rel) -> f64 {
    rel.pathlist().map(|path| path.cost()).fold(0.0, f64::max)
}

/// Joins a piece with little effort. The search of the whole join takes it apart again, so this one reads no
/// data, answers no request, and is not reported.
fn join_for_now(planning: &mut Planning, root: Root, inputs: &[Rel]) -> Option<Rel> {
    let checkpoint = root.checkpoint();
    let options = Options { effort: 1, ..Options::default() };
    let is_varied = false;
    let freedom = Freedom::of(&options, settings::cost_model(), is_varied);
    let mut remarks = Remarks { hedges: Hedges::new(freedom), ..Remarks::default() };
    let mut ordering = Ordering {
        root,
        options,
        freedom,
        request: None,
        budget: None,
        remarks: &mut remarks,
        search: Vec::new(),
    };
    let Ok(joined) = attempt(|| ordering.join(&planning.members(inputs))) else {
        root.roll_back(&checkpoint);
        return None;
    };
    let new_joins = root.checkpoint().split_off(checkpoint.len());
    planning.pieces.push(Piece { rel: joined.rel, inputs: inputs.to_vec(), joins: new_joins });
    Some(joined.rel)
}

/// A bug is one more reason to leave the search to PostgreSQL.
fn attempt(search: impl FnOnce() -> Result<Joined, Skip>) -> Result<Joined, Skip> {
    match catch_own_panic(search) {
        Ok(outcome) => outcome,
        Err(OwnPanic::TooDeep) => Err(Skip::TOO_DEEP),
        Err(OwnPanic::Bug(message)) => Err(Skip(Some(Event::InternalError), message.into())),
    }
}

/// The search of a whole join, while it is under way.
struct Searcher<'a> {
    planning: &'a mut Planning,
    members: &'a [Member],
    remarks: Remarks,
}

impl Searcher<'_> {
    /// Joins the members. `qjoin.force_order` comes first, then a pin, and then qjoin's own choice.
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

        let has_enough_members = members.len() >= settings::MIN_RELATIONS.get() as usize;
        self.remarks.hedges = Hedges::new(Freedom::Written);
        if has_enough_members
            && let Some(joined) =
                forced::join(members, &self.remarks.hedges, &mut self.remarks.notes)
        {
            return Ok(joined);
        }

        if self.planning.may_scroll && self.planning.pinnings.is_empty() {
            return Err(Skip::MAY_SCROLL);
        }

        let is_varied = !matches!(self.planning.variation(), Variation::None);
        let freedom = Freedom::of(&settings::options(), settings::cost_model(), is_varied);
        // A pin fixes the joins but not the scans, and a lookup that it asks for may exist only under the
        // estimates that it was found with. So it gets the same estimates as a search.
        let (outcome, acted) = Hedges::new(freedom).around_search(&Member::rels(members), || {
            if let Some(outcome) = self.follow_pin() {
                return outcome;
            }
            if self.planning.may_scroll {
                return Err(Skip::MAY_SCROLL);
            }
            if !has_enough_members {
                return Err(Skip::TOO_FEW);
            }
            self.remarks.hedges = Hedges::new(freedom);
            self.ordering(freedom).join(members)
        });
        self.remarks.hedges.note_acted(acted);
        outcome
    }

    /// Follows the first of the statement's pins that fits this search. `None` if none does, and then the first
    /// pin's reason is kept for EXPLAIN.
    fn follow_pin(&mut self) -> Option<Result<Joined, Skip>> {
        let members = self.members;
        if !self.planning.pinnings.is_empty() && self.planning.may_check_estimates() {
            self.ordering(Freedom::Written).check_only(members);
        }
        for (position, pinning) in self.planning.pinnings.iter_mut().enumerate() {
            let origin = pinning.pin.origin;
            if pinning.pin.is_stock {
                self.remarks.pin = PinUse::Used(origin);
                let skip = match origin {
                    Origin::AfterError => Skip::AFTER_ERROR,
                    Origin::StockShare => Skip::STOCK_SHARE,
                    Origin::MayGoStale => Skip::MAY_GO_STALE,
                    _ => Skip::ASKED,
                };
                return Some(Err(skip));
            }
            match pinning.join(members, &self.remarks.hedges) {
                Ok(joined) => {
                    self.remarks.pin = PinUse::Used(origin);
                    return Some(Ok(joined));
                }
                Err(misfit) if position == 0 => self.remarks.pin = PinUse::Misfit(misfit),
                Err(_) => {}
            }
        }
        None
    }

    /// The next stage, which chooses an order. The paper's models take PostgreSQL's estimates as they are, so
    /// they get no budget for reading data.
    fn ordering(&mut self, freedom: Freedom) -> Ordering<'_> {
        let budget = if freedom > Freedom::Paper { Some(&mut self.planning.budget) } else { None };
        Ordering {
            root: self.members[0].rel.root(),
            options: settings::options(),
            freedom,
            request: self.planning.request.as_ref(),
            budget,
            remarks: &mut self.remarks,
            search: Vec::new(),
        }
    }
}
