//! Orders a search's members with the model: estimates, graph, solution, candidates, paths.

use crate::pg::nodes::planner::{Rel, Root};
use crate::planner::estimates::checks::{PageBudget, Suspects};
use crate::planner::estimates::correction::Correction;
use crate::planner::estimates::empty_tables;
use crate::planner::estimates::risk::Risk;
use crate::planner::freedom::Freedom;
use crate::planner::hedges::early_sort::EarlySort;
use crate::planner::hedges::empty_first::EmptyFirst;
use crate::planner::inputs::right_sides;
use crate::planner::modelling::{Modelled, graph_of_search, solve};
use crate::planner::orders::candidates::{self, Shortlist};
use crate::planner::orders::forced::Names;
use crate::planner::orders::lookup::Lookup;
use crate::planner::orders::variation::{Signature, Variation};
use crate::planner::paths::build::{Guide, build, build_order};
use crate::planner::paths::joined::{Choice, Joined, Member, Solved};
use crate::planner::report::outcome::{Remarks, Skip};
use crate::planner::request::Request;
use qjoin_core::{Model, Options, Order, Solution};
use std::rc::Rc;

/// The state of one search whose order is neither forced nor pinned.
pub struct Ordering<'a> {
    pub root: Root,
    pub options: Options,
    pub freedom: Freedom,
    pub request: Option<&'a Request>,
    /// The pages that may still be read. `None` leaves PostgreSQL's estimates as they are.
    pub budget: Option<&'a mut PageBudget>,
    pub remarks: &'a mut Remarks,
    /// The signature of the whole search, once `join` has begun.
    pub search: Signature,
}

impl<'a> Ordering<'a> {
    /// Joins the members. After an error, the caller must take back the joins that have been built.
    pub fn join(&mut self, members: &[Member]) -> Result<Joined, Skip> {
        let rels = Member::rels(members);
        let lookup = self.find_lookup(&rels);

        // Rows that unique keys prove need no check.
        let is_proven = lookup.as_ref().is_some_and(|lookup| lookup.is_one_row);
        let mut hedged_estimates = Vec::new();
        let mut suspects = None;
        if self.budget.is_some() && !is_proven {
            hedged_estimates = self.remarks.hedges.before_joins(&rels);
            suspects = Suspects::find(&rels);
        }

        let are_estimates_trusted = suspects.is_none() && hedged_estimates.is_empty();
        if are_estimates_trusted
            && let Some(lookup) = lookup
            && let Some(joined) = lookup.join(self.root, members)
        {
            return Ok(joined);
        }

        self.search = self.signature(members);
        let checkpoint = self.root.checkpoint();
        let mut grouped = self.join_right_sides(members.to_vec())?;

        // How much is worth reading depends on the plan's cost, which takes a model. If the reads then
        // correct an estimate, that model and the sub-joins are out of date, and are made again.
        let mut reusable_model = None;
        if let Some(suspects) = suspects {
            let modelled = self.model(grouped.clone());
            let checked = self.check(&suspects, modelled.risk());
            if checked.is_empty() {
                reusable_model = Some(modelled);
            } else {
                self.remarks.corrections.extend_from_slice(&checked);
                self.root.roll_back(&checkpoint);
                self.root.forget_match_estimates(&rels);
                hedged_estimates = self.remarks.hedges.before_joins_after_checks(&rels, &checked);
                grouped = self.join_right_sides(members.to_vec())?;
            }
        }
        self.remarks.corrections.extend(hedged_estimates);

        if let Some(request) = self.request {
            request.offer_graph(members.len(), || graph_of_search(&grouped));
        }
        let limit_factor = self.remarks.hedges.model_rules().limit_factor;
        let _raised_limit = self.root.with_limit_times(limit_factor);
        match reusable_model {
            Some(modelled) => self.solve_and_build(modelled),
            None => self.join_members(grouped),
        }
    }

    /// Corrects the estimates as `join` would, and leaves no join built. A pin is followed after this.
    pub fn check_only(&mut self, members: &[Member]) {
        let rels = Member::rels(members);
        let Some(suspects) = Suspects::find(&rels) else {
            return;
        };
        let checkpoint = self.root.checkpoint();
        let risk = match self.join_right_sides(members.to_vec()) {
            Ok(grouped) => self.model(grouped).risk(),
            Err(_) => Risk::default(),
        };
        self.root.roll_back(&checkpoint);

        let checked = self.check(&suspects, risk);
        self.remarks.corrections.extend(checked);
        self.root.forget_match_estimates(&rels);
    }

    fn variation(&self) -> &'a Variation {
        match self.request {
            Some(request) => &request.variation,
            None => &Variation::None,
        }
    }

    /// The names by which a variation knows a search of these members. They are made only if there is one.
    fn signature(&self, members: &[Member]) -> Signature {
        match self.variation() {
            Variation::None => Vec::new(),
            _ => Names::new(members).sorted(),
        }
    }

    /// The order of a short lookup, if the search is one and nobody has asked for its model.
    fn find_lookup(&self, rels: &[Rel]) -> Option<Lookup> {
        let wants_graph = self.request.is_some_and(|request| request.wants_graph);
        if self.freedom < Freedom::Full || wants_graph {
            return None;
        }
        Lookup::find(rels)
    }

    /// Checks the suspects against the data, if any may be read, and returns the estimates that have changed.
    fn check(&mut self, suspects: &Suspects, risk: Risk) -> Vec<Correction> {
        match &mut self.budget {
            Some(budget) => suspects.check(risk, budget),
            None => Vec::new(),
        }
    }

    fn model(&self, members: Vec<Member>) -> Modelled {
        let observations = self.variation().observations(&members, &self.search);
        Modelled::new(members, &observations, self.freedom, &self.remarks.hedges)
    }

    /// A special join's right-hand side of several relations has no place in a left-deep order, so
    /// each is joined first, innermost first, and then counts as one member. Returns the members that remain.
    fn join_right_sides(&mut self, mut members: Vec<Member>) -> Result<Vec<Member>, Skip> {
        for side in right_sides::innermost_first(self.root) {
            let rels = Member::rels(&members);
            let Some(place) = right_sides::place_among(self.root, side, &rels) else {
                continue;
            };
            let inside = members.extract_if(.., |member| member.rel.relids().overlaps(side));
            let joined = self.join_members(inside.collect())?;
            members.insert(place, Member { rel: joined.rel, joined: Some(Rc::new(joined)) });
        }
        Ok(members)
    }

    /// Joins members among which each right-hand side is one member already.
    fn join_members(&mut self, members: Vec<Member>) -> Result<Joined, Skip> {
        // Two members have only one join. They get a model only if a solver or a variation is asked for.
        if members.len() <= 2 && self.freedom == Freedom::Full {
            let only_order = Order::of(&[0, 1]);
            let joined = build_order(&only_order, &members, Guide::None, &self.remarks.hedges);
            return joined.ok_or(Skip::ILLEGAL);
        }
        let modelled = self.model(members);
        self.solve_and_build(modelled)
    }

    /// Finds the model's best orders, and has PostgreSQL build them.
    fn solve_and_build(&mut self, modelled: Modelled) -> Result<Joined, Skip> {
        let Modelled { members, rels, mut model } = modelled;
        self.look_for_empty_tables(&rels, &mut model);
        let mut solution = solve(&model, &self.options).map_err(|_| Skip::ILLEGAL)?;
        self.keep_notes(&solution);

        let shortlist = self.shortlist(&members, &rels, &mut model, &solution);
        // A sub-join was ordered on its own, and the model has it as one relation.
        let has_sub_joins = rels.iter().any(|rel| !rel.is_base());
        if shortlist.goes_beyond_model || has_sub_joins {
            solution.optimal = false;
        }

        let solved = Box::new(Solved::new(model, solution));
        let guide = Guide::Model { model: &solved.model, best_cost: shortlist.cost_at_risk };
        let mut dag = shortlist.dag;
        let rel = build(&mut dag, &rels, guide, &self.remarks.hedges).ok_or(Skip::ILLEGAL)?;
        if let Variation::IgnoreLimit = self.variation() {
            // With only the cheapest path in total, the LIMIT has no fast start to choose.
            let cheapest = rel.cheapest_total_path();
            rel.keep_paths(|path| Some(path) == cheapest || path.param_info().is_some());
        }
        let choice = Choice::Solved(solved);
        Ok(Joined { rel, members, dag, candidates: shortlist.count, choice })
    }

    /// The orders to build: the one that a variation asks for, or else the best and its alternatives.
    fn shortlist(
        &self,
        members: &[Member],
        rels: &[Rel],
        model: &mut Model,
        solution: &Solution,
    ) -> Shortlist {
        let signature = self.signature(members);
        if let Some(order) = self.variation().order(&signature, model, solution, &self.options) {
            return Shortlist::only(&order);
        }
        let may_sort_early = self.remarks.hedges.allows(&EarlySort);
        candidates::choose(rels, model, solution, &self.options, may_sort_early)
    }

    /// Reads the tables that are estimated at a few rows, and tells the model which of them have none.
    fn look_for_empty_tables(&mut self, rels: &[Rel], model: &mut Model) {
        if !self.remarks.hedges.allows(&EmptyFirst) {
            return;
        }
        let Some(budget) = &mut self.budget else {
            return;
        };
        // A sub-join's search may have found the same table already.
        if let Some(found) = empty_tables::check(rels, model, budget)
            && !self.remarks.corrections.contains(&found)
        {
            self.remarks.corrections.push(found);
        }
    }

    /// Keeps the solver's notes for EXPLAIN, each only once however many sub-joins have it.
    fn keep_notes(&mut self, solution: &Solution) {
        for note in &solution.notes {
            let note = note.as_bytes().to_vec();
            if !self.remarks.notes.contains(&note) {
                self.remarks.notes.push(note);
            }
        }
    }
}
