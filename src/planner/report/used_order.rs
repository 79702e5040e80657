//! Reads from the finished plan which of the candidate orders PostgreSQL kept.

use crate::pg::nodes::parse::EntryId;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::{Backend, check_for_interrupts, check_stack_depth};
use crate::pg::version::COUNTS_DISABLED_NODES;
use crate::pins::cache::Origin;
use crate::planner::estimates::correction::Correction;
use crate::planner::graph;
use crate::planner::orders::forced::Names;
use crate::planner::paths::joined::{Choice, Joined, Member, Solved};
use crate::planner::report::layout::Layout;
use crate::planner::report::outcome::{PinUse, Search, Skip};
use crate::report::Property::*;
use crate::report::{Estimate, Section};
use pgrx::pg_sys::NodeTag;
use qjoin_core::options::{Choice as _, CostModel, Options};
use qjoin_core::{Model, Order, set};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;

pub struct FinishedPlan {
    /// Each entry's index in the plan's range table.
    indexes: FxHashMap<EntryId, usize>,
    /// The scans are numbered in depth-first order. These are the numbers by range table index.
    places: FxHashMap<usize, Vec<usize>>,
    /// The numbers of the scans below each join.
    joins: Vec<Range<usize>>,
}

impl FinishedPlan {
    pub fn new(plan: Statement) -> Self {
        let indexes = plan.range_table().map(|entry| entry.id()).zip(1..).collect();
        let mut finished = Self { indexes, places: FxHashMap::default(), joins: Vec::new() };
        plan.tops().fold(0, |next, top| finished.visit(next, top));
        finished
    }

    /// Numbers the scans of a node and below it from `start` on, and returns the next number.
    fn visit(&mut self, start: usize, node: Plan) -> usize {
        check_stack_depth();
        let mut next = start;
        for index in node.scanned() {
            self.places.entry(index).or_default().push(next);
            next += 1;
        }
        let end = node.children().fold(next, |next, child| self.visit(next, child));
        let is_join =
            node.is_join() || matches!(node.tag(), NodeTag::T_ForeignScan | NodeTag::T_CustomScan);
        self.joins.extend(is_join.then_some(start..end));
        end
    }

    fn places_of(&self, member: &Member) -> impl Iterator<Item = usize> {
        let places = |entry| self.places.get(self.indexes.get(&entry)?);
        member.rel.footprint().filter_map(places).flatten().copied()
    }

    /// PostgreSQL plans some subqueries twice, and an extension may replace the whole plan.
    pub fn uses(&self, search: &Search) -> bool {
        search.is_empty || search.members.iter().any(|own| self.places_of(own).next().is_some())
    }

    /// `None` if the search's relations are not in this plan, as with a rejected min/max index plan.
    pub fn report(&self, search: Search) -> Option<Section> {
        let Search { outcome, members, remarks, time, .. } = search;
        let (mut section, mut ordered) = (Section::default(), None);
        match &outcome {
            Ok(joined) => {
                let (_, used) = ordered.insert((joined, self.used_order(joined)));
                let order =
                    self.leaves(joined, used).nest(&mut |leaf| Order::Relation(leaf.entry().id()));
                section.add(c"Order", Relations(self.render(&order)?));
            }
            Err(Skip(_, reason)) => section.add_text(c"Skipped", reason.as_bytes()),
        }
        section.add(c"Relations", Count(members.len() as f64));
        let has_model =
            ordered.as_ref().and_then(|(joined, used)| add_model(&mut section, joined, used));
        match remarks.pin {
            PinUse::Used(Origin::Remembered) => section.add_text(c"Solver", "remembered"),
            PinUse::Used(Origin::Stored { id, .. }) => {
                section.add_text(c"Solver", "pinned");
                section.add(c"Pin", Count(id as f64));
            }
            _ if outcome.is_ok() && has_model.is_none() => section.add_text(c"Solver", "forced"),
            _ => {}
        }
        let estimate = |&Correction { ref relations, before, after, source, .. }| {
            let relations = self.render(&Order::left_deep(relations.iter().copied())?)?;
            Some(Estimate { relations, before, after, source: source.into() })
        };
        let estimates = remarks.corrections.iter().filter_map(estimate).collect();
        section.add(c"Corrected Estimates", Estimates(estimates));
        section.add_text(c"Hedges", remarks.hedges.acted());
        section.add_text(c"Note", remarks.notes.join(&b"; "[..]));
        section.add(c"Search Time", Milliseconds(time.as_secs_f64() * 1e3));
        Some(section)
    }

    pub fn layout(&self, search: &Search) -> Layout {
        let (names, rels) = Names::new(&search.members).one_by_one();
        let mut relation_at = FxHashMap::default();
        for (relation, rel) in rels.iter().enumerate() {
            let at =
                |entry| Some((*self.indexes.get(&entry)?, (relation, entry == rel.entry().id())));
            relation_at.extend(rel.footprint().filter_map(at));
        }
        let mut position =
            |leaf: &Rel| rels.iter().position(|own| own == leaf).map(Order::Relation);
        let joined = search.outcome.as_ref().ok();
        let built = joined
            .and_then(|own| self.leaves(own, &self.used_order(own)).substitute(&mut position));
        Layout { names, relation_at, built }
    }

    /// With the entries' indexes for their names, if the plan has them all.
    fn render(&self, order: &Order<EntryId>) -> Option<Vec<u8>> {
        let has_all = order.relations().into_iter().all(|entry| self.indexes.contains_key(entry));
        has_all.then(|| order.render(&|entry| self.indexes[entry].to_string().into()))
    }

    /// The base relations of `order`, with each sub-join in the order that the plan uses.
    fn leaves(&self, joined: &Joined, order: &Order) -> Order<Rel> {
        joined.leaves(order, &|inner| self.used_order(inner))
    }

    fn used_order(&self, joined: &Joined) -> Order {
        if joined.candidates == 1 {
            return joined.first_order();
        }
        // Each scan's number, with its member.
        let mut scans = Vec::new();
        for (position, member) in joined.members.iter().enumerate() {
            scans.extend(self.places_of(member).map(|place| (place, position)));
        }
        scans.sort_unstable();
        let members_in = |scans: &[(usize, usize)]| {
            set::of(joined.members.len(), scans.iter().map(|scan| scan.1))
        };
        let mut seen = FxHashSet::default();
        for join in &self.joins {
            check_for_interrupts();
            let [start, end] =
                [join.start, join.end].map(|place| scans.partition_point(|scan| scan.0 < place));
            if end - start > 1 {
                seen.insert(members_in(&scans[start..end]));
            }
        }
        // A member that is known to be empty is not scanned, so no join shows it.
        let scanned = members_in(&scans);
        joined.dag.order(|members| {
            seen.contains(&members.iter().zip(&scanned).map(|(a, b)| a & b).collect::<Vec<_>>())
        })
    }
}

/// `None` for an order that has no model.
fn add_model(section: &mut Section, joined: &Joined, used: &Order) -> Option<()> {
    let made_now;
    let solved: &Solved = match &joined.choice {
        Choice::Written => return None,
        Choice::Solved(solved) => solved,
        Choice::Obvious { .. } => {
            let rels = Member::rels(&joined.members);
            let model = Model::new(graph::extract(&rels), CostModel::Postgres);
            let mut solution = qjoin_core::solve(&model, &Options::default(), &Backend).ok()?;
            solution.optimal &= rels.iter().all(|rel| rel.is_base());
            made_now = Solved::new(model, solution);
            &made_now
        }
    };
    let Solved { model, solution, .. } = solved;
    let whole = solved.evaluate(used);
    let is_best = whole
        .is_some_and(|whole| model.objective(&whole) <= solution.best().objective * (1.0 + 1e-9));
    // It stands beside the plan's cost, so it counts disabled nodes as that does.
    let energy = |whole| match COUNTS_DISABLED_NODES && model.has_penalty(model.objective(&whole)) {
        true => model.without_penalties(model.objective(&whole)),
        false => model.total(&whole),
    };
    section.add_text(c"Solver", solution.solver.name());
    section.add_text(c"Formulation", solution.formulation_name());
    section.add(c"Variables", solution.expansion.map(|own| Count(own.variables as f64)));
    section.add(c"Terms", solution.expansion.map(|own| Count(own.terms as f64)));
    section.add_text(c"Cost Model", model.cost_model().name());
    section.add(c"Candidates", Count(joined.candidates as f64));
    section.add(c"Energy", whole.map(energy).filter(|energy| energy.is_finite()).map(Cost));
    section.add(c"Proven Optimal", Flag(solution.optimal && is_best));
    Some(())
}
