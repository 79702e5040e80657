//! Decides which estimates are worth a look at the data, and keeps the reading within its limits.

use super::correction::{Correction, is_far_off};
use super::filters::{Count, Question, can_be_counted};
use super::guesses::{self, GuessedRows};
use super::probes::{self, Probe};
use crate::pg::access::{self, Source};
use crate::pg::{Clause, Rel, Root};
use crate::settings;
use crate::stats::{self, Event};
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
    total: usize,
    by_relation: FxHashMap<Rel, usize>,
    /// For the tables that were read in full, whether no row passed their filters.
    pub(super) is_empty: FxHashMap<Rel, bool>,
}

impl PageBudget {
    /// Keeps and returns whether the table is empty, if the count can tell.
    pub(super) fn note(&mut self, rel: Rel, count: &Count) -> Option<bool> {
        let is_empty = count.is_exact.then_some(count.rows == 0.0)?;
        self.is_empty.insert(rel, is_empty);
        Some(is_empty)
    }

    /// Gives `read` an allowance of at most `worthwhile` pages of a relation, and books what it uses.
    pub(super) fn spend<T>(
        &mut self,
        rel: Rel,
        worthwhile: usize,
        event: Event,
        read: impl FnOnce(&mut usize) -> T,
    ) -> T {
        let limit = settings::sample_pages();
        let spent = self.by_relation.entry(rel).or_default();
        let granted = worthwhile
            .min(limit.saturating_sub(*spent))
            .min((limit * RELATIONS_PER_STATEMENT).saturating_sub(self.total));
        let (mut left, started) = (granted, Instant::now());
        let result = read(&mut left);
        if left < granted {
            stats::record(event, started.elapsed());
        }
        *spent += granted - left;
        self.total += granted - left;
        result
    }
}

/// A table whose rows, or whose joins, may be far from their estimates.
struct Suspect {
    rel: Rel,
    guessed: Option<GuessedRows>,
    probes: Vec<Probe>,
}

impl Suspect {
    fn guesses(&self) -> &[Clause] {
        self.guessed.as_ref().map_or(&[], |guessed| &guessed.guesses)
    }

    /// How many times their estimates its rows could be.
    fn excess(&self) -> f64 {
        self.guessed.as_ref().map_or(1.0, |guessed| guessed.most_rows / self.rel.rows())
    }
}

pub struct Suspects {
    root: Root,
    rels: Vec<Rel>,
    /// The most doubtful first.
    suspects: Vec<Suspect>,
}

impl Suspects {
    /// `None` if all the estimates can be trusted.
    pub fn find(root: Root, rels: &[Rel]) -> Option<Self> {
        let mut suspects = Vec::new();
        // Without a filter, a table's keys say something only if it is a short list of wanted ones.
        let may_select = |rel: &&Rel| {
            rel.is_base()
                && (!rel.baserestrictinfo().is_empty()
                    || (rel.pages() == 1 && !root.is_referenced(**rel)))
        };
        for &rel in rels.iter().filter(may_select) {
            let guessed = guesses::find(root, rel);
            let may_have_few = guessed.is_some() || rel.rows() <= FEW_ROWS;
            let mut probes = Vec::new();
            let pages = settings::sample_pages();
            let can_find_all =
                || Source::new(root, rel).is_some_and(|source| can_be_counted(&source, pages));
            if may_have_few && pages > 0 && can_find_all() {
                probes = probes::find(root, rel, rels);
            }
            if guessed.is_some() || !probes.is_empty() {
                suspects.push(Suspect { rel, guessed, probes });
            }
        }
        suspects.sort_by(|a, b| b.excess().total_cmp(&a.excess()));
        (!suspects.is_empty()).then(|| Self { root, rels: rels.to_vec(), suspects })
    }

    /// How many times its estimate a join could grow by taking in `rel`, which may be a sub-join.
    pub fn excess(&self, rel: Rel) -> f64 {
        let mut excess = 1.0;
        for suspect in &self.suspects {
            if suspect.rel.relids().overlaps(rel.relids()) {
                excess *= suspect.excess();
            }
            let probes = suspect
                .probes
                .iter()
                .filter(|probe| probe.neighbour.relids().overlaps(rel.relids()));
            excess *= probes.map(|probe| probe.skew).fold(1.0, f64::max);
        }
        excess
    }

    /// What wrong estimates can cost where the only relation is read by others that are not planned yet.
    pub fn cost_at_risk_alone(&self) -> f64 {
        let of = |&rel: &Rel| {
            let scan = rel.plain_paths().map(|path| path.scan().cost).fold(f64::INFINITY, f64::min);
            scan.min(rel.rows() * self.excess(rel) * COST_PER_ROW)
        };
        self.rels.iter().map(of).sum()
    }

    /// Reads as much as the `cost_at_risk` justifies.
    /// If it corrects anything, joins that were built before are out of date.
    pub fn check(&self, cost_at_risk: f64, budget: &mut PageBudget) -> Vec<Correction> {
        let root = self.root;
        let worthwhile = pages_worth(cost_at_risk);
        if worthwhile == 0 {
            return Vec::new();
        }
        let may_read = settings::sample_pages() > 0 && access::is_possible();

        let (mut corrections, mut changed, mut distinct) = (Vec::new(), Vec::new(), Vec::new());
        for suspect in &self.suspects {
            let rel = suspect.rel;
            let source = Source::new(root, rel).filter(|_| may_read);
            let key_columns: Vec<_> = suspect.probes.iter().map(|probe| probe.own_column).collect();
            let count = source.as_ref().and_then(|source| {
                let question =
                    Question { source, guesses: suspect.guesses(), key_columns: &key_columns };
                budget.spend(rel, worthwhile, Event::Sample, |allowance| question.answer(allowance))
            });
            let (Some(source), Some(count)) = (source, count) else {
                continue;
            };

            budget.note(rel, &count);
            if is_far_off(rel.rows(), count.rows) {
                let correction =
                    Correction::new(root, &[rel], rel.rows(), count.rows, count.source);
                corrections.push(Correction { is_clustered: count.is_clustered, ..correction });
                count.apply(&source, suspect.guesses());
                changed.push(rel);
            }
            let Some(rows) = count.keys.filter(|rows| !rows.is_empty()) else { continue };
            for (column, probe) in suspect.probes.iter().enumerate() {
                let Some(neighbour) = Source::new(root, probe.neighbour) else { continue };
                let keys: Vec<_> = rows.iter().map(|row| row[column]).collect();
                let read = |allowance: &mut usize| probe.matches(&neighbour, &keys, allowance);
                let matches = budget.spend(probe.neighbour, worthwhile, Event::Probe, read);
                if let Some(correction) = matches.and_then(|found| {
                    probe.apply(rel, &neighbour, keys.len(), found, &mut distinct)
                }) {
                    corrections.push(correction);
                    changed.push(probe.neighbour);
                }
            }
        }

        // A lookup's cost depends on how often it is repeated, and so on its partners' rows.
        for &rel in &self.rels {
            let depends = |other: &Rel| {
                *other == rel
                    || rel.pathlist().any(|path| path.required_outer().overlaps(other.relids()))
            };
            if changed.iter().any(depends) && Source::new(root, rel).is_some() {
                root.plan_scans_anew(rel, &distinct);
            }
        }
        corrections
    }
}
