//! Writes the section that EXPLAIN shows for one search. Keys are printed in the order in which they are added.

use crate::pg::nodes::parse::EntryId;
use crate::pg::utils::host::Backend;
use crate::pg::version::COUNTS_DISABLED_NODES;
use crate::pins::cache::Origin;
use crate::planner::estimates::correction::Correction;
use crate::planner::graph;
use crate::planner::paths::joined::{Choice, Joined, Member, Solved};
use crate::planner::report::outcome::{PinUse, Search, Skip};
use crate::planner::report::used_order::FinishedPlan;
use crate::report::{Estimate, Property, Section};
use qjoin_core::options::{Choice as _, CostModel, Options};
use qjoin_core::{Model, Order, Part};

/// Two objectives that differ by no more than this share are equal but for rounding.
const ROUNDING_ERROR: f64 = 1e-9;

impl FinishedPlan {
    /// Describes `search` for EXPLAIN. The planner's memory must still be there.
    ///
    /// Returns `None` if the search's relations are not in this plan, as with a rejected min/max index plan.
    pub fn report(&self, search: Search) -> Option<Section> {
        let Search { outcome, members, remarks, time, .. } = search;
        let mut section = Section::default();
        let relation_count = Property::Count(members.len() as f64);

        let mut is_forced = false;
        match &outcome {
            Ok(joined) => {
                let used = self.used_order(joined);
                let leaves = self.leaves(joined, &used);
                let entries = leaves.nest(&mut |leaf| Order::Relation(leaf.entry().id()));
                section.add(c"Order", Property::Relations(self.render(&entries)?));
                section.add(c"Relations", relation_count);
                let has_model = add_model(&mut section, joined, &used);
                is_forced = !has_model;
            }
            Err(Skip(_, reason)) => {
                section.add_text(c"Skipped", reason.as_bytes());
                section.add(c"Relations", relation_count);
            }
        }

        match remarks.pin {
            PinUse::Used(Origin::Remembered) => section.add_text(c"Solver", "remembered"),
            PinUse::Used(Origin::Stored { id, .. }) => {
                section.add_text(c"Solver", "pinned");
                section.add(c"Pin", Property::Count(id as f64));
            }
            PinUse::Used(
                Origin::Trial | Origin::AfterError | Origin::StockShare | Origin::MayGoStale,
            )
            | PinUse::None
            | PinUse::Misfit(_) => {
                if is_forced {
                    section.add_text(c"Solver", "forced");
                }
            }
        }

        let corrections = remarks.corrections.iter().filter(|correction| correction.still_holds());
        let estimates = corrections.filter_map(|correction| self.estimate(correction)).collect();
        section.add(c"Corrected Estimates", Property::Estimates(estimates));
        section.add_text(c"Hedges", remarks.hedges.acted());
        section.add_text(c"Note", remarks.notes.join(b"; ".as_slice()));
        section.add(c"Search Time", Property::Milliseconds(time.as_secs_f64() * 1e3));
        Some(section)
    }

    /// A correction in the form that the plan keeps. `None` if the plan lacks one of its relations.
    fn estimate(&self, correction: &Correction) -> Option<Estimate> {
        let entries = Order::left_deep(correction.relations.iter().copied())?;
        Some(Estimate {
            relations: self.render(&entries)?,
            before: correction.before,
            after: correction.after,
            source: correction.source.into(),
        })
    }

    /// Writes an order with range table indexes in place of names, since aliases are chosen only when EXPLAIN
    /// prints the plan. `None` if the plan lacks one of the entries.
    fn render(&self, order: &Order<EntryId>) -> Option<Vec<u8>> {
        let has_all = order.relations().into_iter().all(|&entry| self.index_of(entry).is_some());
        if !has_all {
            return None;
        }
        Some(order.render(&|&entry| {
            let index = self.index_of(entry).expect("the plan has every entry");
            index.to_string().into_bytes()
        }))
    }
}

/// Adds how the model was solved, and what it makes of `used`, the order that the plan has. Returns false,
/// and adds nothing, for an order that has no model.
fn add_model(section: &mut Section, joined: &Joined, used: &Order) -> bool {
    match &joined.choice {
        Choice::Written => return false,
        Choice::Solved(solved) => add_solution(section, solved, joined.candidates, used),
        Choice::Obvious { .. } => {
            let Some(solved) = solve_for_report(&joined.members) else {
                return false;
            };
            add_solution(section, &solved, joined.candidates, used);
        }
    }
    true
}

/// Makes and solves the model of a search that needed none, so that its report reads like any other.
fn solve_for_report(members: &[Member]) -> Option<Solved> {
    let rels = Member::rels(members);
    let model = Model::new(graph::extract(&rels), CostModel::Postgres);
    let mut solution = qjoin_core::solve(&model, &Options::default(), &Backend).ok()?;
    // The model has a sub-join as one relation, so it proves nothing about the order inside.
    solution.optimal &= rels.iter().all(|rel| rel.is_base());
    Some(Solved::new(model, solution))
}

/// Adds the keys that describe a solved model. `candidates` is the number of orders that were built.
fn add_solution(section: &mut Section, solved: &Solved, candidates: usize, used: &Order) {
    let Solved { model, solution, .. } = solved;
    section.add_text(c"Solver", solution.solver.name());
    section.add_text(c"Formulation", solution.formulation_name());
    if let Some(expansion) = solution.expansion {
        section.add(c"Variables", Property::Count(expansion.variables as f64));
        section.add(c"Terms", Property::Count(expansion.terms as f64));
    }
    section.add_text(c"Cost Model", model.cost_model().name());
    section.add(c"Candidates", Property::Count(candidates as f64));

    // PostgreSQL may have kept an order that is not the model's best, or one that the model cannot price.
    let mut is_best = false;
    if let Some(whole) = model.evaluate(used) {
        is_best = model.objective(&whole) <= solution.best().objective * (1.0 + ROUNDING_ERROR);
        let energy = shown_energy(model, &whole);
        if energy.is_finite() {
            section.add(c"Energy", Property::Cost(energy));
        }
    }
    section.add(c"Proven Optimal", Property::Flag(solution.optimal && is_best));
}

/// The model's cost of the whole join. It stands beside the plan's cost, so it treats disabled nodes as that
/// does: from PostgreSQL 18 they are counted apart, and add nothing to a cost.
fn shown_energy(model: &Model, whole: &Part) -> f64 {
    if COUNTS_DISABLED_NODES && model.has_penalty(model.objective(whole)) {
        model.without_penalties(model.objective(whole))
    } else {
        model.total(whole)
    }
}
