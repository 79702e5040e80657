//! Decides which estimates are worth a look at the data, and keeps the reading within its limits.

use crate::pg::access::source::{Source, can_read_rows};
use crate::pg::nodes::planner::{Clause, Rel};
use crate::pg::optimizer::corrections::Distinct;
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::planner::estimates::count::Count;
use crate::planner::estimates::filters::{Question, can_be_counted};
use crate::planner::estimates::guesses::Doubt;
use crate::planner::estimates::probes::Probe;
use crate::planner::estimates::risk::{COST_PER_ROW, Risk, pages_worth};
use crate::planner::estimates::{guesses, probes};
use crate::stats::Event;
use crate::{settings, stats};
use rustc_hash::FxHashMap;
use std::time::Instant;

// These values are judgements. They weigh the time for reading against wrong estimates that stay.

/// One statement reads at most this many times `qjoin.sample_pages`. Few statements have more tables in doubt. For
/// one that has, this bounds the planning time, and the least doubtful tables go unchecked.
const RELATIONS_PER_STATEMENT: usize = 8;
/// A table that is estimated at more rows than this is not read for its keys alone. A probe needs all the keys, and
/// a read keeps at most `heap::MAX_KEYS`, so this stays a little below that. With a much lower value, short lists of
/// keys would go unchecked.
const FEW_ROWS: f64 = 200.0;

/// The pages that the planning of one statement has read.
#[derive(Default)]
pub struct PageBudget {
    pub(super) total: usize,
    by_relation: FxHashMap<Rel, usize>,
    /// For the tables that were counted exactly, whether no row passed their filters.
    pub(super) is_empty: FxHashMap<Rel, bool>,
}

impl PageBudget {
    /// Answers a question from at most so many pages. If that shows whether the table is empty, it is remembered,
    /// so that the table need not be read again to find out.
    pub(super) fn count(&mut self, question: &Question, pages: usize) -> Option<Count> {
        let rel = question.source.rel();
        let count =
            self.spend(rel, pages, Event::Sample, |allowance| question.answer(allowance))?;
        if count.is_exact {
            self.is_empty.insert(rel, count.rows == 0.0);
        }
        Some(count)
    }

    /// How many of `worthwhile` pages of a relation the limits still allow.
    pub(super) fn allowance(&self, rel: Rel, worthwhile: usize) -> usize {
        let limit = settings::sample_pages();
        let spent_on_relation = self.by_relation.get(&rel).copied().unwrap_or(0);
        let left_for_relation = limit.saturating_sub(spent_on_relation);
        let left_for_statement = (limit * RELATIONS_PER_STATEMENT).saturating_sub(self.total);
        worthwhile.min(left_for_relation).min(left_for_statement)
    }

    /// Calls `read` with an allowance of at most `pages` pages of `rel`, from which it must take off those that it
    /// reads. They are booked, and if there are any, `event` is counted in `qjoin.stats`.
    fn spend<T>(
        &mut self,
        rel: Rel,
        pages: usize,
        event: Event,
        read: impl FnOnce(&mut usize) -> T,
    ) -> T {
        let granted = self.allowance(rel, pages);
        let started = Instant::now();
        let mut left = granted;
        let result = read(&mut left);

        let spent = granted - left;
        if spent > 0 {
            stats::record(event, started.elapsed());
        }
        *self.by_relation.entry(rel).or_default() += spent;
        self.total += spent;
        result
    }
}

/// A table whose rows, or whose joins, may be far from their estimates.
struct Suspect {
    rel: Rel,
    /// Its filters whose selectivity is a guess.
    guesses: Vec<Clause>,
    /// How many times their estimate its rows could be.
    excess: f64,
    /// Its joins that can be sized from its keys.
    probes: Vec<Probe>,
}

/// The tables of one search that are in doubt.
pub struct Suspects {
    /// All the search's members.
    rels: Vec<Rel>,
    /// The most doubtful first, so that those get the pages.
    suspects: Vec<Suspect>,
}

/// What the checks of one search have changed so far.
#[derive(Default)]
struct Findings {
    corrections: Vec<Correction>,
    /// The relations whose paths are out of date.
    changed: Vec<Rel>,
    /// The counts of distinct values that their lookups must be planned with.
    distinct: Distinct,
}

impl Suspects {
    /// Finds the tables in doubt among `rels`, without reading any. `None` if all the estimates can be trusted.
    pub fn find(rels: &[Rel]) -> Option<Self> {
        let mut suspects: Vec<_> = rels.iter().filter_map(|&rel| Suspect::new(rel, rels)).collect();
        if suspects.is_empty() {
            return None;
        }
        suspects.sort_by(|a, b| b.excess.total_cmp(&a.excess));
        Some(Self { rels: rels.to_vec(), suspects })
    }

    /// What wrong estimates can cost in a query level without a join, such as a CTE of one table. The joins that
    /// read it are not planned yet, so this counts the rows that it could give them, up to the cost of its scan.
    pub fn risk_alone(&self) -> Risk {
        let mut cost = 0.0;
        for Suspect { rel, excess, .. } in &self.suspects {
            let scan_cost = rel.plain_paths().map(|path| path.cost()).fold(f64::INFINITY, f64::min);
            let most_rows = rel.rows() * excess;
            cost += scan_cost.min(most_rows * COST_PER_ROW);
        }
        Risk { cost, steps: Vec::new() }
    }

    /// Reads as much as the `risk` justifies, corrects the estimates that are far off, and plans the scans
    /// that depend on them anew. If it returns any correction, the joins that were built before are out of date.
    pub fn check(&self, mut risk: Risk, budget: &mut PageBudget) -> Vec<Correction> {
        if settings::sample_pages() == 0 || !can_read_rows() {
            return Vec::new();
        }
        let mut findings = Findings::default();
        for suspect in &self.suspects {
            suspect.check(&mut risk, budget, &mut findings);
        }

        // A lookup's cost depends on how often it is repeated, and so on its partners' rows.
        for &rel in &self.rels {
            let is_looked_up_by = |partner: &Rel| {
                rel.pathlist().any(|path| path.required_outer().overlaps(partner.relids()))
            };
            if findings.changed.contains(&rel) || findings.changed.iter().any(is_looked_up_by) {
                rel.plan_scans_anew(findings.distinct.clone());
            }
        }
        for correction in &mut findings.corrections {
            correction.mark_applied();
        }
        findings.corrections
    }
}

impl Suspect {
    /// `None` unless `rel`, which is one of `rels`, has a doubtful estimate or a join that can be probed.
    fn new(rel: Rel, rels: &[Rel]) -> Option<Self> {
        if !rel.is_base() {
            return None;
        }
        // Without a filter, a table's keys say something only if it is a short list of wanted ones. A table that a
        // foreign key leads to is no such list, since it has all the keys.
        if rel.baserestrictinfo().is_empty() && (rel.pages() != 1 || rel.is_referenced()) {
            return None;
        }

        // A probe needs the keys of all the rows that pass. A guess may hide that those are few.
        let doubt = guesses::find(rel);
        let pages = settings::sample_pages();
        let may_have_few_rows = doubt.is_some() || rel.rows() <= FEW_ROWS;
        let can_list_keys = may_have_few_rows
            && pages > 0
            && Source::new(rel).is_some_and(|source| can_be_counted(&source, pages));
        let probes = if can_list_keys { probes::find(rel, rels) } else { Vec::new() };

        match doubt {
            Some(Doubt { guesses, excess }) => Some(Self { rel, guesses, excess, probes }),
            None if probes.is_empty() => None,
            None => Some(Self { rel, guesses: Vec::new(), excess: 1.0, probes }),
        }
    }

    /// Counts the table's rows, and if that yields all their keys, probes its joins.
    ///
    /// It first raises the `risk` to the most rows that the table and those joins can have. Each read then brings
    /// that down to what it has found, so the suspects that follow are weighed by what is known.
    fn check(&self, risk: &mut Risk, budget: &mut PageBudget, findings: &mut Findings) {
        let rel = self.rel;
        risk.scale(rel, self.excess);
        for probe in &self.probes {
            risk.scale(probe.neighbour.rel(), probe.skew);
        }
        let pages = pages_worth(risk.total());
        if pages == 0 {
            return;
        }
        let Some(source) = Source::new(rel) else {
            return;
        };
        let most_rows = rel.rows() * self.excess;
        let key_columns: Vec<_> = self.probes.iter().map(|probe| probe.own_column).collect();
        let question = Question {
            source: &source,
            guesses: &self.guesses,
            key_columns: &key_columns,
            stakes: risk.stakes(rel, most_rows),
        };
        let Some(count) = budget.count(&question, pages) else {
            return;
        };
        risk.scale(rel, count.rows.max(1.0) / most_rows);
        if is_far_off(rel.rows(), count.rows) {
            let mut correction = Correction::new(&[rel], rel.rows(), count.rows, count.source);
            correction.is_clustered = count.is_clustered;
            findings.corrections.push(correction);
            count.apply(&source, &self.guesses);
            findings.changed.push(rel);
        }

        // Each of these rows has one key for each probe.
        let rows = count.keys.unwrap_or_default();
        if rows.is_empty() {
            // Many keys are taken to be of the average kind.
            for probe in &self.probes {
                risk.scale(probe.neighbour.rel(), 1.0 / probe.skew);
            }
            return;
        }
        for (position, probe) in self.probes.iter().enumerate() {
            let neighbour = probe.neighbour.rel();
            let keys: Vec<_> = rows.iter().map(|row| row[position]).collect();
            let most_matches = probe.most_per_key * keys.len() as f64;
            let stakes = risk.stakes(neighbour, most_matches);
            let read = |allowance: &mut usize| probe.matches(&keys, stakes, allowance);
            let Some(matches) = budget.spend(neighbour, pages, Event::Probe, read) else {
                continue;
            };
            risk.scale(neighbour, matches.rows.max(1.0) / most_matches);
            if let Some(correction) = probe.apply(rel, keys.len(), matches, &mut findings.distinct)
            {
                findings.corrections.push(correction);
                findings.changed.push(neighbour);
            }
        }
    }
}
