//! Finds out whether the tables that are estimated at a few rows have any.
//!
//! PostgreSQL never estimates less than one row. A plan that reads an empty relation first ends at
//! once, and one that reads it last may run for seconds.

use crate::pg::access::source::{Source, can_read_rows};
use crate::pg::nodes::planner::{Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::{Backend, check_stack_depth};
use crate::planner::estimates::checks::{PageBudget, pages_worth};
use crate::planner::estimates::correction::Correction;
use crate::planner::estimates::filters::{Question, can_be_counted};
use crate::settings;
use pgrx::pg_sys::RTEKind;
use qjoin_core::{JoinKind, Model};

/// A table that is estimated at more rows is taken to have some.
const FEW_ROWS: f64 = 4.0;
/// Most such tables do have rows, so a read must guard more than one that checks a guess.
const CHANCE_OF_USE: f64 = 0.5;

/// Tells `model`, which has `rels`, what the reads show. One empty relation ends the search.
pub fn check(rels: &[Rel], model: &mut Model, budget: &mut PageBudget) -> Option<Correction> {
    if settings::sample_pages() == 0 {
        return None;
    }
    let all = rels.iter().map(|rel| rel.relids()).collect();
    let empty = Inspection { model, budget, pages: None }.empty_relation(rels[0].root(), all);

    for (member, rel) in rels.iter().enumerate() {
        if empty.is_some_and(|empty| empty.relids().overlaps(rel.relids())) {
            model.observe(member, true);
        } else if budget.is_empty.get(rel) == Some(&false) {
            model.observe(member, false);
        }
    }
    let empty = empty?;
    let correction = Correction::new(&[empty], empty.rows(), 0.0, "no row found");
    Some(Correction { after: 0.0, ..correction })
}

struct Inspection<'a> {
    model: &'a Model,
    budget: &'a mut PageBudget,
    /// The pages that are still worth reading, once some table has needed any.
    pages: Option<usize>,
}

impl Inspection<'_> {
    /// A base relation among `relids` that has no rows, and so leaves their join without any.
    fn empty_relation(&mut self, root: Root, relids: Relids) -> Option<Rel> {
        check_stack_depth();
        let can_do_without = |join: SpecialJoin, relid: usize| match join.kind() {
            JoinKind::Inner | JoinKind::Semi => false,
            JoinKind::Left | JoinKind::Anti => {
                join.syn_righthand().contains(relid) && join.left().overlaps(relids)
            }
            JoinKind::Full => join.syn_righthand().contains(relid) || join.left().contains(relid),
        };
        let is_needed =
            |rel: &Rel| !root.special_joins().any(|join| can_do_without(join, rel.relid()));
        root.relations_in(relids)
            .filter(|&rel| may_be_found_empty(rel))
            .filter(is_needed)
            .find(|&rel| self.has_no_rows(rel))
    }

    fn has_no_rows(&mut self, rel: Rel) -> bool {
        let entry = rel.entry();
        if entry.kind() == RTEKind::RTE_RELATION {
            self.read(rel) == Some(true)
        } else if entry.has_children() {
            check_stack_depth();
            let mut branches = rel.children();
            branches.all(|branch| may_be_found_empty(branch) && self.has_no_rows(branch))
        } else {
            let level = rel.level_behind();
            level.is_some_and(|level| self.empty_relation(level, level.base_relids()).is_some())
        }
    }

    /// Whether no row of a table passes its filters. `None` if that takes too many pages to tell.
    fn read(&mut self, rel: Rel) -> Option<bool> {
        if let Some(&known) = self.budget.is_empty.get(&rel) {
            return Some(known);
        }
        let source = Source::new(rel)?;
        let question = Question { source: &source, guesses: &[], key_columns: &[] };
        can_be_counted(&source, settings::sample_pages()).then_some(())?;

        let pages = self.pages.get_or_insert_with(|| pages_worth_reading(self.model));
        let (granted, before) = (self.budget.allowance(rel, *pages), self.budget.total);
        (granted > 0 && can_be_counted(&source, granted)).then_some(())?;
        self.budget.count(&question, granted);
        *pages -= self.budget.total - before;
        self.budget.is_empty.get(&rel).copied()
    }
}

/// A key on its own is taken to name something that exists.
fn may_be_found_empty(rel: Rel) -> bool {
    if rel.entry().kind() != RTEKind::RTE_RELATION {
        return !rel.is_empty();
    }
    let filters = rel.baserestrictinfo().len();
    rel.rows() <= FEW_ROWS && (filters > 1 || (filters == 1 && !rel.has_one_row()))
}

fn pages_worth_reading(model: &Model) -> usize {
    let quick = qjoin_core::search::greedy(model, &Backend);
    let cost_at_risk = quick.map_or(0.0, |quick| model.without_penalties(quick.objective));
    if can_read_rows() { pages_worth(cost_at_risk * CHANCE_OF_USE) } else { 0 }
}
