//! Orders a search's members with the model: graph, solution, candidates, paths.

use crate::pg::nodes::planner::{Rel, Root};
use crate::planner::estimates::checks::{PageBudget, Suspects};
use crate::planner::estimates::correction::Correction;
use crate::planner::estimates::empty_tables;
use crate::planner::freedom::Freedom;
use crate::planner::inputs::right_sides;
use crate::planner::modelling::{Modelled, cost_at_risk, graph_of_search, solve};
use crate::planner::orders::candidates;
use crate::planner::orders::candidates::Shortlist;
use crate::planner::orders::forced::Names;
use crate::planner::orders::lookup::Lookup;
use crate::planner::orders::variation::{Signature, Variation};
use crate::planner::paths::build::{Guide, build, build_order};
use crate::planner::paths::joined::{Choice, Joined, Member, Solved};
use crate::planner::report::outcome::{Remarks, Skip};
use crate::planner::request::Request;
use qjoin_core::{Model, Options, Order};
use std::rc::Rc;

pub struct Ordering<'a> {
    pub root: Root,
    pub options: Options,
    pub freedom: Freedom,
    pub request: Option<&'a Request>,
    /// `None` leaves PostgreSQL's estimates as they are.
    pub budget: Option<&'a mut PageBudget>,
    pub remarks: &'a mut Remarks,
    /// That of the whole search, once `join` has begun.
    pub search: Signature,
}

impl<'a> Ordering<'a> {
    fn variation(&self) -> &'a Variation {
        self.request.map_or(&Variation::None, |own| &own.variation)
    }

    /// By which a variation knows the search. Without one it is not needed.
    fn signature(&self, members: &[Member]) -> Signature {
        let is_varied = !matches!(self.variation(), Variation::None);
        if is_varied { Names::new(members).sorted() } else { Vec::new() }
    }

    pub fn join(&mut self, members: &[Member]) -> Result<Joined, Skip> {
        let root = self.root;
        let rels = Member::rels(members);
        let may_skip_model =
            self.freedom == Freedom::Full && !self.request.is_some_and(|own| own.wants_graph);
        let lookup = may_skip_model.then(|| Lookup::find(&rels)).flatten();
        let (mut suspects, mut hedged) = (None, Vec::new());
        // Rows that unique keys prove need no check.
        if self.budget.is_some() && !lookup.as_ref().is_some_and(|lookup| lookup.is_one_row) {
            hedged = self.remarks.hedges.before_joins(&rels);
            suspects = Suspects::find(&rels);
        }
        let is_trusted = suspects.is_none() && hedged.is_empty();
        if let Some(joined) = lookup.filter(|_| is_trusted).and_then(|own| own.join(root, members))
        {
            return Ok(joined);
        }
        self.search = self.signature(members);

        let checkpoint = root.checkpoint();
        let mut grouped = self.join_right_sides(members.to_vec())?;
        let mut modelled = None;
        if let Some(suspects) = suspects {
            // How much is worth reading depends on the plan's cost, which takes a model. If the reads then
            // correct an estimate, that model and the sub-joins are out of date, and are made again.
            let first = self.model(grouped.clone());
            let corrections = self.check(&suspects, cost_at_risk(&first, &suspects));
            if corrections.is_empty() {
                modelled = Some(first);
            } else {
                self.remarks.hedges.checked.clone_from(&corrections);
                self.remarks.corrections.extend(corrections);
                root.roll_back(&checkpoint);
                root.forget_match_estimates(&rels);
                hedged = self.remarks.hedges.before_joins(&rels);
                grouped = self.join_right_sides(members.to_vec())?;
            }
        }
        self.remarks.corrections.extend(hedged);

        if let Some(request) = self.request {
            request.offer_graph(members.len(), || graph_of_search(&grouped));
        }
        let _limit = root.with_limit_times(self.remarks.hedges.model_rules().limit_factor);
        match modelled {
            Some(modelled) => self.order(modelled),
            None => self.join_members(grouped),
        }
    }

    /// Corrects the estimates as `join` would, and builds nothing.
    pub fn check_only(&mut self, members: &[Member]) {
        let (root, rels) = (self.root, Member::rels(members));
        let Some(suspects) = Suspects::find(&rels) else { return };
        let checkpoint = root.checkpoint();
        let grouped = self.join_right_sides(members.to_vec());
        let cost = grouped.map_or(0.0, |grouped| cost_at_risk(&self.model(grouped), &suspects));
        root.roll_back(&checkpoint);
        let corrections = self.check(&suspects, cost);
        self.remarks.corrections.extend(corrections);
        root.forget_match_estimates(&rels);
    }

    fn check(&mut self, suspects: &Suspects, cost_at_risk: f64) -> Vec<Correction> {
        self.budget.as_mut().map(|budget| suspects.check(cost_at_risk, budget)).unwrap_or_default()
    }

    fn model(&self, members: Vec<Member>) -> Modelled {
        let observations = self.variation().observations(&members, &self.search);
        Modelled::new(members, &observations, self.freedom, &self.remarks.hedges)
    }

    fn join_members(&mut self, members: Vec<Member>) -> Result<Joined, Skip> {
        if members.len() > 2 || self.freedom < Freedom::Full {
            return self.order(self.model(members));
        }
        // Two members have only one join.
        let joined = build_order(&Order::of(&[0, 1]), &members, Guide::None, &self.remarks.hedges);
        joined.ok_or(Skip::ILLEGAL)
    }

    /// A special join's right-hand side of several relations has no place in a left-deep order, so
    /// each is joined first, innermost first, and then counts as one member.
    fn join_right_sides(&mut self, mut members: Vec<Member>) -> Result<Vec<Member>, Skip> {
        for side in right_sides::innermost_first(self.root) {
            let Some(place) = right_sides::place_among(self.root, side, &Member::rels(&members))
            else {
                continue;
            };
            let is_inside = |member: &Member| member.rel.relids().overlaps(side);
            let group = members.extract_if(.., |member| is_inside(member)).collect();
            let joined = self.join_members(group)?;
            members.insert(place, Member { rel: joined.rel, joined: Some(Rc::new(joined)) });
        }
        Ok(members)
    }

    fn order(&mut self, modelled: Modelled) -> Result<Joined, Skip> {
        let Modelled { members, rels, mut model } = modelled;
        let (root, options) = (self.root, self.options);
        self.look_for_rows(&rels, &mut model);
        let mut solution = solve(&model, &options).map_err(|_| Skip::ILLEGAL)?;
        for note in solution.notes.iter().map(|note| note.as_bytes().to_vec()) {
            if !self.remarks.notes.contains(&note) {
                self.remarks.notes.push(note);
            }
        }

        let (hedges, signature) = (&self.remarks.hedges, self.signature(&members));
        let sorts_early = hedges.model_rules().sorts_early;
        let Shortlist { mut dag, count, goes_beyond_model, cost_at_risk } =
            match self.variation().order(&signature, &model, &solution, &options) {
                Some(order) => Shortlist::only(&order),
                None => candidates::choose(&rels, &mut model, &solution, &options, sorts_early),
            };
        // A sub-join was ordered on its own, and the model has it as one relation.
        let has_sub_joins = rels.iter().any(|rel| !rel.is_base());
        solution.optimal &= !goes_beyond_model && !has_sub_joins;
        let solved = Box::new(Solved::new(model, solution));

        let guide = Guide::Model { model: &solved.model, best_cost: cost_at_risk };
        let rel = build(&mut dag, &rels, guide, hedges).ok_or(Skip::ILLEGAL)?;
        if let Variation::IgnoreLimit = self.variation() {
            rel.keep_paths(|own| {
                Some(own) == rel.cheapest_total_path() || own.param_info().is_some()
            });
        }
        Ok(Joined { rel, members, dag, candidates: count, choice: Choice::Solved(solved) })
    }

    fn look_for_rows(&mut self, rels: &[Rel], model: &mut Model) {
        let is_wanted = self.remarks.hedges.model_rules().minds_empty_inputs;
        let Some(budget) = self.budget.as_mut().filter(|_| is_wanted) else { return };
        let found = empty_tables::check(rels, model, budget);
        // A sub-join's search may have found it already.
        let corrections = &mut self.remarks.corrections;
        corrections.extend(found.filter(|found| !corrections.contains(found)));
    }
}
