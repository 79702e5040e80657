//! Decides which estimates are worth a look at the data, and keeps the reading within its limits.

use crate::pg::access::source::{Source, can_read_rows};
use crate::pg::nodes::planner::{Clause, Rel};
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::planner::estimates::filters::{Count, Question, can_be_counted};
use crate::planner::estimates::probes::Probe;
use crate::planner::estimates::{guesses, probes};
use crate::stats::Event;
use crate::{settings, stats};
use rustc_hash::FxHashMap;
use std::time::Instant;

/// One statement reads at most this many times `qjoin.sample_pages`.
const RELATIONS_PER_STATEMENT: usize = 8;
/// Each page read must guard this much cost. Reading and testing it takes about a tenth of that.
const COST_AT_RISK_PER_PAGE: f64 = 30.0;
/// Fewer pages show too little to be worth starting.
const LEAST_PAGES: usize = 8;
/// A table with more rows than this is not worth reading for its keys alone.
const FEW_ROWS: f64 = 200.0;

/// What a wrong estimate costs for each row that it adds to a join: about one cached lookup.
pub const COST_PER_ROW: f64 = 0.5;

/// How many pages the `cost_at_risk` justifies reading.
pub(super) fn pages_worth(cost_at_risk: f64) -> usize {
    let pages = (cost_at_risk / COST_AT_RISK_PER_PAGE) as usize;
    if pages < LEAST_PAGES { 0 } else { pages }
}

/// The pages that a statement has read.
#[derive(Default)]
pub struct PageBudget {
    pub(super) total: usize,
    by_relation: FxHashMap<Rel, usize>,
    /// For the tables that were read in full, whether no row passed their filters.
    pub(super) is_empty: FxHashMap<Rel, bool>,
}

impl PageBudget {
    /// Answers a question from at most so many pages, and keeps whether the table is empty if that shows.
    pub(super) fn count(&mut self, question: &Question, pages: usize) -> Option<Count> {
        let rel = question.source.rel();
        let count =
            self.spend(rel, pages, Event::Sample, |allowance| question.answer(allowance))?;
        self.is_empty.extend(count.is_exact.then_some((rel, count.rows == 0.0)));
        Some(count)
    }

    /// How many of `worthwhile` pages of a relation the limits still allow.
    pub(super) fn allowance(&self, rel: Rel, worthwhile: usize) -> usize {
        let (limit, spent) = (settings::sample_pages(), self.by_relation.get(&rel).unwrap_or(&0));
        let left = (limit * RELATIONS_PER_STATEMENT).saturating_sub(self.total);
        worthwhile.min(limit.saturating_sub(*spent)).min(left)
    }

    /// Gives `read` that allowance, and books what it uses.
    fn spend<T>(
        &mut self,
        rel: Rel,
        pages: usize,
        event: Event,
        read: impl FnOnce(&mut usize) -> T,
    ) -> T {
        let granted = self.allowance(rel, pages);
        let (mut left, started) = (granted, Instant::now());
        let result = read(&mut left);
        if left < granted {
            stats::record(event, started.elapsed());
        }
        *self.by_relation.entry(rel).or_default() += granted - left;
        self.total += granted - left;
        result
    }
}

/// A table whose rows, or whose joins, may be far from their estimates.
struct Suspect {
    rel: Rel,
    guesses: Vec<Clause>,
    /// How many times their estimate its rows could be.
    excess: f64,
    probes: Vec<Probe>,
}

pub struct Suspects {
    rels: Vec<Rel>,
    /// The most doubtful first.
    suspects: Vec<Suspect>,
}

impl Suspects {
    /// `None` if all the estimates can be trusted.
    pub fn find(rels: &[Rel]) -> Option<Self> {
        let (mut suspects, pages) = (Vec::new(), settings::sample_pages());
        // Without a filter, a table's keys say something only if it is a short list of wanted ones.
        let is_a_list = |rel: Rel| rel.pages() == 1 && !rel.is_referenced();
        let may_select = |rel: &&Rel| !rel.baserestrictinfo().is_empty() || is_a_list(**rel);
        for &rel in rels.iter().filter(|rel| rel.is_base()).filter(may_select) {
            let guessed = guesses::find(rel);
            let has_few_keys = (guessed.is_some() || rel.rows() <= FEW_ROWS)
                && pages > 0
                && Source::new(rel).is_some_and(|source| can_be_counted(&source, pages));
            let probes = if has_few_keys { probes::find(rel, rels) } else { Vec::new() };
            if guessed.is_some() || !probes.is_empty() {
                let (guesses, excess) = guessed.unwrap_or((Vec::new(), 1.0));
                suspects.push(Suspect { rel, guesses, excess, probes });
            }
        }
        suspects.sort_by(|a, b| b.excess.total_cmp(&a.excess));
        (!suspects.is_empty()).then(|| Self { rels: rels.to_vec(), suspects })
    }

    /// How many times its estimate a join could grow by taking in `rel`, which may be a sub-join.
    pub fn excess(&self, rel: Rel) -> f64 {
        let is_inside = |own: Rel| own.relids().overlaps(rel.relids());
        self.suspects.iter().fold(1.0, |excess, suspect| {
            let own = if is_inside(suspect.rel) { suspect.excess } else { 1.0 };
            let probes = suspect.probes.iter().filter(|probe| is_inside(probe.neighbour.rel()));
            excess * own * probes.map(|probe| probe.skew).fold(1.0, f64::max)
        })
    }

    /// What wrong estimates can cost where the only relation is read by others that are not planned yet.
    pub fn cost_at_risk_alone(&self) -> f64 {
        let of = |&rel: &Rel| {
            let scan = rel.plain_paths().map(|path| path.cost()).fold(f64::INFINITY, f64::min);
            scan.min(rel.rows() * self.excess(rel) * COST_PER_ROW)
        };
        self.rels.iter().map(of).sum()
    }

    /// Reads as much as the `cost_at_risk` justifies.
    /// If it corrects anything, joins that were built before are out of date.
    pub fn check(&self, cost_at_risk: f64, budget: &mut PageBudget) -> Vec<Correction> {
        let pages = pages_worth(cost_at_risk);
        if pages == 0 || settings::sample_pages() == 0 || !can_read_rows() {
            return Vec::new();
        }
        let (mut corrections, mut changed, mut distinct) = (Vec::new(), Vec::new(), Vec::new());
        for &Suspect { rel, ref guesses, ref probes, .. } in &self.suspects {
            let Some(source) = Source::new(rel) else { continue };
            let key_columns: Vec<_> = probes.iter().map(|probe| probe.own_column).collect();
            let question = Question { source: &source, guesses, key_columns: &key_columns };
            let Some(count) = budget.count(&question, pages) else { continue };
            if is_far_off(rel.rows(), count.rows) {
                let correction = Correction::new(&[rel], rel.rows(), count.rows, count.source);
                corrections.push(Correction { is_clustered: count.is_clustered, ..correction });
                count.apply(&source, guesses);
                changed.push(rel);
            }
            let Some(rows) = count.keys.filter(|rows| !rows.is_empty()) else { continue };
            for (column, probe) in probes.iter().enumerate() {
                let keys: Vec<_> = rows.iter().map(|row| row[column]).collect();
                let read = |allowance: &mut usize| probe.matches(&keys, allowance);
                if let Some(found) = budget.spend(probe.neighbour.rel(), pages, Event::Probe, read)
                    && let Some(correction) = probe.apply(rel, keys.len(), found, &mut distinct)
                {
                    corrections.push(correction);
                    changed.push(probe.neighbour.rel());
                }
            }
        }

        // A lookup's cost depends on how often it is repeated, and so on its partners' rows.
        for &rel in &self.rels {
            let looks_up = |other: &Rel| {
                rel.pathlist().any(|own| own.required_outer().overlaps(other.relids()))
            };
            if changed.contains(&rel) || changed.iter().any(looks_up) {
                rel.plan_scans_anew(distinct.clone());
            }
        }
        corrections
    }
}
