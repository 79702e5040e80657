//! Reads from the finished plan which of the candidate orders PostgreSQL kept.

use super::layout::{Layout, Scanned};
use super::outcome::{PinUse, Remarks, Search};
use crate::pg::version::COUNTS_DISABLED_NODES;
use crate::pg::{Backend, EntryId, Outline, Statement};
use crate::pins::cache::Origin;
use crate::planner::estimates::correction::Correction;
use crate::planner::graph::{self, Audience};
use crate::planner::paths::joined::{Choice, Joined, Leaf, Member, Solved};
use crate::report::{Estimate, ModelReport, Outcome, Report};
use qjoin_core::model::Model;
use qjoin_core::options::{Choice as _, CostModel, Options};
use qjoin_core::order::Order;
use qjoin_core::{Host, set};
use rustc_hash::{FxHashMap, FxHashSet};

pub struct FinishedPlan {
    outline: Outline,
    /// Each entry's index in the plan's range table.
    indexes: FxHashMap<EntryId, usize>,
    /// For each range table index, its places in `outline.scans`.
    places: Vec<Vec<usize>>,
}

impl FinishedPlan {
    /// PostgreSQL plans some subqueries twice, and an extension may replace the whole plan.
    pub fn uses(&self, search: &Search) -> bool {
        let mut entries = search.members.iter().flat_map(|member| &member.footprint);
        search.is_empty
            || entries.any(|entry| {
                self.indexes.get(entry).is_some_and(|&index| !self.places[index].is_empty())
            })
    }

    pub fn report(&self, search: Search) -> Option<Report> {
        let outcome = match &search.outcome {
            Ok(joined) => self.describe(joined)?,
            Err(skip) => Outcome::Skipped { reason: skip.reason() },
        };
        let Remarks { pin, corrections, hedges, notes } = search.remarks;
        Some(Report {
            relations: search.members.len(),
            milliseconds: search.time.as_secs_f64() * 1e3,
            outcome,
            pin: if let PinUse::Used(Origin::Stored { id, .. }) = pin { Some(id) } else { None },
            estimates: corrections.iter().filter_map(|each| self.estimate(each)).collect(),
            hedges: hedges.acted(),
            is_remembered: matches!(pin, PinUse::Used(Origin::Remembered)),
            notes,
        })
    }

    pub fn layout(&self, search: &Search) -> Layout {
        let mut relation_at = FxHashMap::default();
        for (relation, (_, member)) in search.named.iter().enumerate() {
            for (position, entry) in member.footprint.iter().enumerate() {
                if let Some(&index) = self.indexes.get(entry) {
                    relation_at.insert(index, Scanned { relation, is_whole: position == 0 });
                }
            }
        }
        let position = |leaf: &Leaf| {
            search.named.iter().position(|(_, member)| member.rel.relid() == leaf.relid)
        };
        let built = search.outcome.as_ref().ok().and_then(|joined| {
            self.leaves(joined, &self.used_order(joined))
                .substitute(&mut |leaf| position(leaf).map(Order::Relation))
        });
        let names = search.named.iter().map(|(name, _)| name.clone()).collect();
        Layout { names, relation_at, built }
    }

    pub fn new(statement: Statement) -> Self {
        let outline = statement.outline();
        let indexes: FxHashMap<_, _> =
            statement.range_table().map(|entry| entry.id()).zip(1..).collect();
        let mut places = vec![Vec::new(); statement.range_table().len() + 1];
        for (place, &index) in outline.scans.iter().enumerate() {
            places[index].push(place);
        }
        Self { outline, indexes, places }
    }

    /// `None` if the search's relations are not in this plan, as with a rejected min/max index plan.
    fn describe(&self, joined: &Joined) -> Option<Outcome> {
        let used = self.used_order(joined);
        let leaves = self.leaves(joined, &used);
        let index = |leaf: &Leaf| self.indexes.get(&leaf.entry);
        leaves.relations().into_iter().all(|leaf| index(leaf).is_some()).then_some(())?;
        let order = leaves
            .render(&|leaf| index(leaf).map(usize::to_string).unwrap_or_default().into_bytes());
        Some(Outcome::Ordered {
            order: String::from_utf8(order).ok()?,
            model: model_report(joined, &used),
        })
    }

    fn estimate(&self, correction: &Correction) -> Option<Estimate> {
        let Correction { before, after, source, .. } = *correction;
        let indexes =
            correction.relations.iter().map(|entry| self.indexes.get(entry).map(usize::to_string));
        let relations = indexes.collect::<Option<Vec<_>>>()?.join(", ");
        Some(Estimate { relations, before, after, source })
    }

    /// The places in the outline where a search's members are scanned, each with the member.
    fn scans_of(&self, members: &[Member]) -> Vec<(usize, usize)> {
        let mut scans = Vec::new();
        for (position, member) in members.iter().enumerate() {
            let indexes = member.footprint.iter().filter_map(|entry| self.indexes.get(entry));
            scans.extend(
                indexes.flat_map(|&index| &self.places[index]).map(|&place| (place, position)),
            );
        }
        scans.sort_unstable();
        scans
    }

    /// The base relations of `order`, with each sub-join in the order that the plan uses.
    fn leaves(&self, joined: &Joined, order: &Order) -> Order<Leaf> {
        joined.leaves(order, &|inner| self.used_order(inner))
    }

    fn used_order(&self, joined: &Joined) -> Order {
        if joined.candidates == 1 {
            return joined.first_order();
        }
        let scans = self.scans_of(&joined.members);
        let mut seen = FxHashSet::default();
        for join in &self.outline.joins {
            Backend.poll();
            let [start, end] =
                [join.start, join.end].map(|place| scans.partition_point(|scan| scan.0 < place));
            if end - start > 1 {
                let mut members = set::empty(joined.members.len());
                scans[start..end].iter().for_each(|&(_, member)| set::insert(&mut members, member));
                seen.insert(members);
            }
        }
        // A member that is known to be empty is not scanned, so no join shows it.
        let mut scanned = set::empty(joined.members.len());
        scans.iter().for_each(|&(_, member)| set::insert(&mut scanned, member));
        joined.dag.order(|members| {
            seen.contains(&members.iter().zip(&scanned).map(|(a, b)| a & b).collect::<Vec<_>>())
        })
    }
}

fn model_report(joined: &Joined, used: &Order) -> Option<ModelReport> {
    let made_now;
    let solved: &Solved = match &joined.choice {
        Choice::Written => return None,
        Choice::Solved(solved) => solved,
        Choice::Obvious { .. } => {
            let rels = Member::rels(&joined.members);
            let model = Model::new(graph::extract(&rels, Audience::Planner), CostModel::Postgres);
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
    Some(ModelReport {
        solver: solution.solver.name().into(),
        formulation: solution.formulation_name().into(),
        cost_model: model.cost_model().name().into(),
        polynomial: solution.expansion.map(|expansion| (expansion.variables, expansion.terms)),
        candidates: joined.candidates,
        energy: whole.map(energy).filter(|energy| energy.is_finite()),
        optimal: solution.optimal && is_best,
    })
}
