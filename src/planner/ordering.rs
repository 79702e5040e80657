//! Orders a search's members with the model: graph, solution, candidates, paths.

use super::estimates::checks::{PageBudget, Suspects};
use super::estimates::empty_tables;
use super::freedom::Freedom;
use super::inputs::right_sides;
use super::modelling::{Modelled, cost_at_risk, solve};
use super::orders::candidates::{self, Shortlist};
use super::orders::every_join::Ungrouped;
use super::orders::forced::Names;
use super::orders::lookup::Lookup;
use super::orders::variation::{Signature, Variation};
use super::paths::build::{Guide, build, build_order};
use super::paths::joined::{Choice, Joined, Member, Solved};
use super::report::capture::Capture;
use super::report::outcome::{Remarks, Skip};
use crate::pg::{Rel, Root};
use qjoin_core::Solution;
use qjoin_core::model::Model;
use qjoin_core::options::{Options, TreeShape};
use qjoin_core::order::Order;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Ordering<'a> {
    pub root: Root,
    pub options: Options,
    pub freedom: Freedom,
    pub variation: &'a Variation,
    pub capture: Option<&'a Capture>,
    /// `None` leaves PostgreSQL's estimates as they are.
    pub budget: Option<&'a RefCell<PageBudget>>,
    pub remarks: &'a mut Remarks,
}

impl Ordering<'_> {
    pub fn join(&mut self, members: &[Member]) -> Result<Joined, Skip> {
        let root = self.root;
        let rels = Member::rels(members);
        let may_skip_model = self.freedom == Freedom::Full && self.capture.is_none();
        let lookup = may_skip_model.then(|| Lookup::find(root, &rels)).flatten();
        let (mut suspects, mut hedged) = (None, Vec::new());
        // Rows that unique keys prove need no check.
        if self.budget.is_some() && !lookup.as_ref().is_some_and(|lookup| lookup.is_one_row) {
            hedged = self.remarks.hedges.before_joins(root, &rels);
            suspects = Suspects::find(root, &rels);
        }
        let is_trusted = suspects.is_none() && hedged.is_empty();
        if let Some(joined) = lookup.filter(|_| is_trusted).and_then(|own| own.join(root, members))
        {
            return Ok(joined);
        }
        let is_varied = !matches!(self.variation, Variation::None);
        let search = if is_varied { Names::new(root, members).sorted() } else { Vec::new() };

        let checkpoint = root.checkpoint();
        let mut grouped = self.join_right_sides(members.to_vec(), &search)?;
        let mut modelled = None;
        if let Some((budget, suspects)) = self.budget.zip(suspects) {
            // How much is worth reading depends on the plan's cost, which takes a model. If the reads then
            // correct an estimate, that model and the sub-joins are out of date, and are made again.
            let first = self.model(grouped.clone(), &search);
            let corrections =
                suspects.check(cost_at_risk(&first, &suspects), &mut budget.borrow_mut());
            if corrections.is_empty() {
                modelled = Some(first);
            } else {
                self.remarks.hedges.checked.clone_from(&corrections);
                self.remarks.corrections.extend(corrections);
                root.roll_back(checkpoint);
                root.forget_match_estimates(&rels);
                hedged = self.remarks.hedges.before_joins(root, &rels);
                grouped = self.join_right_sides(members.to_vec(), &search)?;
            }
        }
        self.remarks.corrections.extend(hedged);

        if let Some(capture) = self.capture {
            capture.offer_search(root, &grouped, members.len());
        }
        let ungrouped = Some(Ungrouped { members, checkpoint });
        let _limit = root.with_limit_times(self.remarks.hedges.model_rules().limit_factor);
        match modelled {
            Some(modelled) => self.order(modelled, ungrouped),
            None => self.join_members(grouped, &search, ungrouped),
        }
    }

    /// Corrects the estimates as `join` would, and builds nothing.
    pub fn check_only(&mut self, members: &[Member]) {
        let (root, rels, search) = (self.root, Member::rels(members), Signature::new());
        let Some((budget, suspects)) = self.budget.zip(Suspects::find(root, &rels)) else { return };
        let checkpoint = root.checkpoint();
        let grouped = self.join_right_sides(members.to_vec(), &search);
        let cost =
            grouped.map_or(0.0, |grouped| cost_at_risk(&self.model(grouped, &search), &suspects));
        root.roll_back(checkpoint);
        self.remarks.corrections.extend(suspects.check(cost, &mut budget.borrow_mut()));
        root.forget_match_estimates(&rels);
    }

    fn model(&self, members: Vec<Member>, search: &Signature) -> Modelled {
        let observations = self.variation.observations(self.root, &members, search);
        Modelled::new(self.root, members, &observations, self.freedom, &self.remarks.hedges)
    }

    /// `ungrouped` is the whole search before its sub-joins were built. It is `None` for a sub-join itself.
    fn join_members(
        &mut self,
        members: Vec<Member>,
        search: &Signature,
        ungrouped: Option<Ungrouped>,
    ) -> Result<Joined, Skip> {
        if members.len() > 2 || self.freedom < Freedom::Full {
            return self.order(self.model(members, search), ungrouped);
        }
        // Two members have only one join.
        let choice = Choice::Obvious { root: self.root, is_one_row: false };
        build_order(
            self.root,
            &Order::of(&[0, 1]),
            &members,
            Guide::None,
            &self.remarks.hedges,
            choice,
        )
        .ok_or(Skip::NoLegalOrder)
    }

    /// A special join's right-hand side of several relations has no place in a left-deep order, so
    /// each is joined first, innermost first, and then counts as one member.
    fn join_right_sides(
        &mut self,
        mut members: Vec<Member>,
        search: &Signature,
    ) -> Result<Vec<Member>, Skip> {
        for side in right_sides::innermost_first(self.root) {
            let Some(place) = right_sides::place_among(self.root, side, &Member::rels(&members))
            else {
                continue;
            };
            let is_inside = |member: &Member| member.rel.relids().overlaps(side);
            let group = members.extract_if(.., |member| is_inside(member)).collect();
            members.insert(place, Member::of(Rc::new(self.join_members(group, search, None)?)));
        }
        Ok(members)
    }

    fn order(&mut self, modelled: Modelled, ungrouped: Option<Ungrouped>) -> Result<Joined, Skip> {
        let Modelled { members, rels, mut model } = modelled;
        let (root, options) = (self.root, self.options);
        self.look_for_rows(&rels, &mut model);
        let mut solution = solve(&model, &options).map_err(|_| Skip::NoLegalOrder)?;
        for note in solution.notes.iter().map(|note| note.as_bytes().to_vec()) {
            if !self.remarks.notes.contains(&note) {
                self.remarks.notes.push(note);
            }
        }

        let Shortlist { mut dag, count, goes_beyond_model, cost_at_risk } =
            match self.varied_order(&members, &model, &solution) {
                Some(order) => Shortlist::only(&order),
                None => candidates::choose(
                    root,
                    &rels,
                    &mut model,
                    &solution,
                    &options,
                    self.remarks.hedges.model_rules().sorts_early,
                ),
            };
        // A sub-join was ordered on its own, and the model has it as one relation.
        let has_sub_joins = rels.iter().any(|rel| !rel.is_base());
        solution.optimal &= !goes_beyond_model && !has_sub_joins;
        let mut solved = Box::new(Solved::new(model, solution));

        // The model fixes each sub-join's order beforehand, and sees only some plans for a LIMIT. So a small
        // search of those kinds builds every join, and leaves the choice to PostgreSQL's costing.
        if (has_sub_joins || root.tuple_fraction() > 0.0)
            && let Some(ungrouped) =
                ungrouped.filter(|ungrouped| ungrouped.is_worth_a_search(cost_at_risk))
            && self.freedom == Freedom::Full
            && options.tree_shape != TreeShape::LeftDeep
            // That costing knows nothing of empty inputs, and would exploit the errors that remain beside
            // a corrected one.
            && self.remarks.corrections.is_empty()
            && !solved.is_likely_empty
            && let Some((rel, dag)) =
                ungrouped.build_every_join(root, &members, &dag, cost_at_risk, &options, &self.remarks.hedges)
        {
            solved.relation_of = Some(ungrouped.places_in(&members));
            let (members, candidates) = (ungrouped.members.to_vec(), dag.count_orders());
            return Ok(Joined { rel, members, dag, candidates, choice: Choice::Solved(solved) });
        }
        let rel = build(
            root,
            &mut dag,
            &rels,
            Guide::Model { model: &solved.model, best_cost: cost_at_risk },
            &self.remarks.hedges,
        )
        .ok_or(Skip::NoLegalOrder)?;
        if matches!(self.variation, Variation::IgnoreLimit) {
            rel.keep_paths(|path| {
                Some(path) == rel.cheapest_total_path() || path.param_info().is_some()
            });
        }
        Ok(Joined { rel, members, dag, candidates: count, choice: Choice::Solved(solved) })
    }

    fn look_for_rows(&mut self, rels: &[Rel], model: &mut Model) {
        let Some(budget) =
            self.budget.filter(|_| self.remarks.hedges.model_rules().minds_empty_inputs)
        else {
            return;
        };
        let found = empty_tables::check(self.root, rels, model, &mut budget.borrow_mut());
        // A sub-join's search may have found it already.
        let corrections = &mut self.remarks.corrections;
        corrections.extend(found.filter(|found| !corrections.contains(found)));
    }

    fn varied_order(
        &self,
        members: &[Member],
        model: &Model,
        solution: &Solution,
    ) -> Option<Order> {
        if matches!(self.variation, Variation::None) {
            return None;
        }
        self.variation.order(
            &Names::new(self.root, members).sorted(),
            model,
            solution,
            &self.options,
        )
    }
}
