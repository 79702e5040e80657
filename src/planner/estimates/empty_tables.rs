//! Finds out whether the tables that are estimated at a few rows have any.
//!
//! PostgreSQL never estimates less than one row. A plan that reads an empty relation first ends at
//! once, and one that reads it last may run for seconds. What is found here changes only the order. Every table is
//! still scanned, so a cached plan finds rows that come later.

use crate::pg::access::source::{Source, can_read_rows};
use crate::pg::nodes::planner::{Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::{Backend, check_stack_depth};
use crate::planner::estimates::checks::PageBudget;
use crate::planner::estimates::correction::Correction;
use crate::planner::estimates::filters::{Question, can_be_counted};
use crate::planner::estimates::risk::{Stakes, pages_worth};
use crate::settings;
use pgrx::pg_sys::RTEKind;
use qjoin_core::{JoinKind, Model};

/// A table that is estimated at more rows is taken to have some. If rows pass at random and 4 are expected, there
/// are none about once in 50 times. A higher value would read many tables in vain, and a lower one would miss
/// tables that are often empty.
const FEW_ROWS: f64 = 4.0;
/// Only this share of the plan's cost counts as at risk. Most such tables do have rows, and then the read gains
/// nothing, so it must guard more than one that checks a guess. The value is a judgement: a higher one slows
/// short queries, and a lower one leaves dearer ones to meet their empty table last.
const CHANCE_OF_USE: f64 = 0.5;

/// Looks for a relation among `rels` that has no rows, and tells `model`, which is theirs, what the reads show. One
/// empty relation is enough, so the search ends with the first, which is returned as a correction.
pub fn check(rels: &[Rel], model: &mut Model, budget: &mut PageBudget) -> Option<Correction> {
    if settings::sample_pages() == 0 {
        return None;
    }
    let all_relids = rels.iter().map(|rel| rel.relids()).collect();
    let mut inspection = Inspection { model, budget, pages: None };
    let empty = inspection.empty_relation(rels[0].root(), all_relids);

    for (member, rel) in rels.iter().enumerate() {
        let is_empty = empty.is_some_and(|empty| empty.relids().overlaps(rel.relids()));
        let has_shown_rows = budget.is_empty.get(rel) == Some(&false);
        if is_empty || has_shown_rows {
            model.observe(member, is_empty);
        }
    }

    let empty = empty?;
    let mut correction = Correction::new(&[empty], empty.rows(), 0.0, "no row found");
    // `new` has raised this to one row.
    correction.after = 0.0;
    Some(correction)
}

/// The state of `check`.
struct Inspection<'a> {
    model: &'a Model,
    budget: &'a mut PageBudget,
    /// The pages that are still worth reading. To work that out takes a search of the model, so it is `None` until
    /// some table needs it.
    pages: Option<usize>,
}

impl Inspection<'_> {
    /// Finds a base relation among `relids` that has no rows, and so leaves their join without any.
    fn empty_relation(&mut self, root: Root, relids: Relids) -> Option<Rel> {
        check_stack_depth();
        for rel in root.relations_in(relids) {
            if !may_be_found_empty(rel) {
                continue;
            }
            let is_optional = root.special_joins().any(|join| can_do_without(join, rel, relids));
            if !is_optional && self.has_no_rows(rel) {
                return Some(rel);
            }
        }
        None
    }

    /// Whether reads show that a base relation has no rows. It looks into UNION ALL, subqueries and CTEs.
    fn has_no_rows(&mut self, rel: Rel) -> bool {
        let entry = rel.entry();
        if entry.kind() == RTEKind::RTE_RELATION {
            return self.is_table_empty(rel) == Some(true);
        }
        // A UNION ALL is empty if all its branches are.
        if entry.has_children() {
            check_stack_depth();
            for branch in rel.children() {
                if !may_be_found_empty(branch) || !self.has_no_rows(branch) {
                    return false;
                }
            }
            return true;
        }
        let Some(level) = rel.level_behind() else {
            return false;
        };
        self.empty_relation(level, level.base_relids()).is_some()
    }

    /// Whether no row of a table passes its filters. `None` if that takes too many pages to tell.
    fn is_table_empty(&mut self, rel: Rel) -> Option<bool> {
        if let Some(&is_empty) = self.budget.is_empty.get(&rel) {
            return Some(is_empty);
        }
        // This is tested with the most pages there can be, before the dearer question of how many are justified.
        let source = Source::new(rel)?;
        if !can_be_counted(&source, settings::sample_pages()) {
            return None;
        }

        let pages_left = self.pages.get_or_insert_with(|| pages_worth_reading(self.model));
        let granted = self.budget.allowance(rel, *pages_left);
        if granted == 0 || !can_be_counted(&source, granted) {
            return None;
        }

        // The budget keeps the answer, if the count is exact.
        let spent_before = self.budget.total;
        let question =
            Question { source: &source, guesses: &[], key_columns: &[], stakes: Stakes::UNLIMITED };
        self.budget.count(&question, granted);
        *pages_left -= self.budget.total - spent_before;
        self.budget.is_empty.get(&rel).copied()
    }
}

/// Whether a special join lets the join of `relids` have rows even if `rel` has none.
fn can_do_without(join: SpecialJoin, rel: Rel, relids: Relids) -> bool {
    let relid = rel.relid();
    match join.kind() {
        JoinKind::Inner | JoinKind::Semi => false,
        // If `relids` lie wholly on the right, the join is made above them and does not help them.
        JoinKind::Left | JoinKind::Anti => {
            join.syn_righthand().contains(relid) && join.left().overlaps(relids)
        }
        JoinKind::Full => join.syn_righthand().contains(relid) || join.left().contains(relid),
    }
}

/// Whether a base relation is worth a look. Anything but a table is, unless PostgreSQL knows it to be empty.
fn may_be_found_empty(rel: Rel) -> bool {
    if rel.entry().kind() != RTEKind::RTE_RELATION {
        return !rel.is_empty();
    }
    // A unique key on its own is taken to name something that exists.
    let filter_count = rel.baserestrictinfo().len();
    rel.rows() <= FEW_ROWS && (filter_count > 1 || (filter_count == 1 && !rel.has_one_row()))
}

/// How many pages, over all tables, the cost of a quick order of `model` justifies.
fn pages_worth_reading(model: &Model) -> usize {
    let quick = qjoin_core::search::greedy(model, &Backend);
    let cost_at_risk = quick.map_or(0.0, |quick| model.without_penalties(quick.objective));
    if can_read_rows() { pages_worth(cost_at_risk * CHANCE_OF_USE) } else { 0 }
}
