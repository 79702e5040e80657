//! Orders a search's members with the model: graph, solution, candidates, paths.

use super::graph::{self, Audience};
use super::orders::candidates::{self, Shortlist};
use super::paths::build::{Guide, build};
use super::paths::joined::{Joined, Member};
use super::report::capture::Capture;
use super::report::outcome::Skip;
use crate::pg::host::Backend;
use crate::pg::nodes::Root;
use crate::settings;
use qjoin_core::model::Model;
use qjoin_core::options::{Choice, Formulation, Options};
use qjoin_core::{Error, Solution};
use std::rc::Rc;

pub struct Ordering<'a> {
    pub root: Root,
    pub options: Options,
    pub capture: Option<&'a Capture>,
    pub notes: &'a mut Vec<Vec<u8>>,
}

impl Ordering<'_> {
    /// A special join's right-hand side of several relations has no place in a left-deep order, so
    /// each is joined first, innermost first, and then counts as one member.
    pub fn join(&mut self, mut members: Vec<Member>) -> Result<Joined, Skip> {
        let root = self.root;
        let relations = members.len();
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
            members.insert(place, Member::of(Rc::new(self.join_members(group)?)));
        }
        if let Some(capture) = self.capture {
            capture.offer_search(root, &members, relations);
        }
        self.join_members(members)
    }

    fn join_members(&mut self, members: Vec<Member>) -> Result<Joined, Skip> {
        let (root, options) = (self.root, self.options);
        let rels: Vec<_> = members.iter().map(|member| member.rel).collect();
        let graph = graph::extract(root, &rels, Audience::Planner);
        let mut model = Model::new(graph, settings::cost_model());
        if options.is_free(model.cost_model()) {
            model.allow_shared_lookups();
        }
        let mut solution = solve(&model, &options).map_err(|_| Skip::NoLegalOrder)?;
        for note in solution.notes.iter().map(|note| note.as_bytes().to_vec()) {
            if !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }

        let Shortlist { mut dag, count, goes_beyond_model } =
            candidates::choose(root, &rels, &mut model, &solution, &options);
        // A sub-join was ordered on its own, and the model has it as one relation.
        let has_sub_joins = rels.iter().any(|rel| !rel.is_base());
        solution.optimal &= !goes_beyond_model && !has_sub_joins;
        let rel = build(root, &mut dag, &rels, Guide::Model(&model)).ok_or(Skip::NoLegalOrder)?;
        Ok(Joined { rel, members, dag, candidates: count, solved: Some((model, solution)) })
    }
}

/// Uses the factored form where the formulation asked for cannot hold the query.
fn solve(model: &Model, options: &Options) -> qjoin_core::Result<Solution> {
    match qjoin_core::solve(model, options, &Backend) {
        Err(Error::TooLarge { problem, .. } | Error::Unsupported { problem, .. }) => {
            let factored = Options { formulation: Formulation::Auto, ..*options };
            let mut solution = qjoin_core::solve(model, &factored, &Backend)?;
            let asked = options.formulation.name();
            solution
                .notes
                .push(format!("used the factored form instead of {asked}, because {problem}"));
            Ok(solution)
        }
        result => result,
    }
}
