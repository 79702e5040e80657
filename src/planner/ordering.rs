//! Orders a search's members with the model: graph, solution, candidates, paths.

use super::estimates::checks::{PageBudget, Suspects};
use super::estimates::empty_tables;
use super::freedom::Freedom;
use super::hedges::table::Hedge;
use super::hedges::{Hedges, anti_join_estimate, early_sort};
use super::modelling::{Modelled, cost_at_risk, solve};
use super::orders::candidates::{self, Shortlist};
use super::orders::every_join::Ungrouped;
use super::orders::forced::Names;
use super::orders::lookup::Lookup;
use super::orders::variation::{Signature, Variation};
use super::paths::build::{Guide, build};
use super::paths::joined::{Choice, Joined, Member, Solved};
use super::report::capture::Capture;
use super::report::outcome::{Remarks, Skip};
use crate::pg::nodes::{Rel, Root};
use crate::planner::estimates::correction::Correction;
use qjoin_core::Solution;
use qjoin_core::model::{Emptiness, Model};
use qjoin_core::options::{Options, TreeShape};
use qjoin_core::order::Order;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Ordering<'a> {
    pub root: Root,
    pub options: Options,
    pub freedom: Freedom,
    pub hedges: &'a Hedges,
    pub variation: &'a Variation,
    pub capture: Option<&'a Capture>,
    /// `None` leaves PostgreSQL's estimates as they are.
    pub budget: Option<&'a RefCell<PageBudget>>,
    pub remarks: &'a mut Remarks,
}

impl Ordering<'_> {
    pub fn join(&mut self, members: &[Member]) -> Result<Joined, Skip> {
        let root = self.root;
        let rels: Vec<_> = members.iter().map(|member| member.rel).collect();
        let is_free = self.freedom == Freedom::Full && self.capture.is_none();
        let lookup = is_free.then(|| Lookup::find(root, &rels)).flatten();
        let (mut suspects, mut null_tests) = (None, Vec::new());
        // Rows that unique keys prove need no check.
        if self.budget.is_some() && !lookup.as_ref().is_some_and(|lookup| lookup.is_one_row) {
            null_tests = self.prepare(&rels);
            suspects = Suspects::find(root, &rels);
        }
        let is_trusted = suspects.is_none() && null_tests.is_empty();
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
            // Only a model can say how much cost is at risk. If a check then corrects it, it is made again.
            let first = self.model(grouped.clone(), &search);
            let corrections =
                suspects.check(cost_at_risk(&first, &suspects), &mut budget.borrow_mut());
            if corrections.is_empty() {
                modelled = Some(first);
            } else {
                self.remarks.corrections.extend(corrections);
                root.roll_back(checkpoint);
                root.forget_match_estimates(&rels);
                null_tests = self.prepare(&rels);
                grouped = self.join_right_sides(members.to_vec(), &search)?;
            }
        }
        self.remarks.corrections.extend(null_tests);

        if let Some(capture) = self.capture {
            capture.offer_search(root, &grouped, members.len());
        }
        let ungrouped = Some(Ungrouped { members, checkpoint });
        match modelled {
            Some(modelled) => self.order(modelled, ungrouped),
            None => self.join_members(grouped, &search, ungrouped),
        }
    }

    /// Applies the hedges that act before any join is built, and again after estimates have changed.
    fn prepare(&self, rels: &[Rel]) -> Vec<Correction> {
        let mut corrections = Vec::new();
        self.hedges.apply(Hedge::AntiJoinEstimate, || {
            corrections = anti_join_estimate::null_tests(self.root, rels);
            !corrections.is_empty()
        });
        if self.hedges.allow(Hedge::EarlySort) {
            early_sort::offer_sorted_scans(self.root, rels);
        }
        corrections
    }

    fn model(&self, members: Vec<Member>, search: &Signature) -> Modelled {
        let observations = self.variation.observations(self.root, &members, search);
        Modelled::new(self.root, members, &observations, self.freedom, self.hedges)
    }

    /// A sub-join has no `ungrouped` form.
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
        let Shortlist { mut dag, .. } = Shortlist::only(&Order::of(&[0, 1]));
        let rels = [members[0].rel, members[1].rel];
        let rel = build(self.root, &mut dag, &rels, Guide::None, self.hedges)
            .ok_or(Skip::NoLegalOrder)?;
        Ok(Joined {
            rel,
            members,
            dag,
            candidates: 1,
            choice: Choice::Obvious { root: self.root, is_one_row: false },
        })
    }

    /// A special join's right-hand side of several relations has no place in a left-deep order, so
    /// each is joined first, innermost first, and then counts as one member.
    fn join_right_sides(
        &mut self,
        mut members: Vec<Member>,
        search: &Signature,
    ) -> Result<Vec<Member>, Skip> {
        let root = self.root;
        let mut right_sides: Vec<_> = root.special_joins().map(|join| join.right()).collect();
        right_sides.retain(|side| side.iter().nth(1).is_some());
        right_sides.sort_by_key(|side| side.iter().count());
        for side in right_sides {
            let is_inside = |member: &Member| member.rel.relids().overlaps(side);
            let is_present =
                |relid| members.iter().any(|member| member.rel.relids().contains(relid));
            let count = members.iter().filter(|member| is_inside(member)).count();
            let mut base_relids = side.iter().filter(|&relid| root.base_relids().contains(relid));
            if count < 2 || count == members.len() || !base_relids.all(is_present) {
                continue;
            }
            let place = members.iter().position(is_inside).unwrap_or_default();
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
                    self.hedges.allow(Hedge::EarlySort),
                ),
            };
        // A sub-join was ordered on its own, and the model has it as one relation.
        let has_sub_joins = rels.iter().any(|rel| !rel.is_base());
        solution.optimal &= !goes_beyond_model && !has_sub_joins;
        let mut solved = Box::new(Solved { model, solution, relation_of: None });
        // The model's order counts on that, even if no join's method changes below.
        let is_likely_empty =
            self.hedges.apply(Hedge::EmptyFirst, || solved.emptiness() >= Emptiness::LIKELY);

        if (has_sub_joins || root.tuple_fraction() > 0.0)
            && let Some(ungrouped) =
                ungrouped.filter(|ungrouped| ungrouped.is_worth_a_search(cost_at_risk))
            && self.freedom == Freedom::Full
            && options.tree_shape != TreeShape::LeftDeep
            // Where an estimate was wrong or may mean no rows, the model is the better judge.
            && self.remarks.corrections.is_empty()
            && !is_likely_empty
            && let Some((rel, dag)) =
                ungrouped.build_every_join(root, &members, &dag, cost_at_risk, &options, self.hedges)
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
            self.hedges,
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
        let Some(budget) = self.budget.filter(|_| self.hedges.allow(Hedge::EmptyFirst)) else {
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
