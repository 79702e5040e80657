//! Sizes a join from the keys of a table's few rows, where the neighbour has many rows for a key.
//!
//! PostgreSQL gives every key the average number of matches. See Leis et al., *Cardinality
//! Estimation Done Right*, 2017.

use crate::pg::access::heap::{Key, Reader};
use crate::pg::access::index::{Equality, Found};
use crate::pg::access::source::Source;
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Class, Clause, Rel, SpecialJoin};
use crate::pg::optimizer::corrections::Distinct;
use crate::pg::optimizer::statistics::Statistics;
use crate::planner::estimates::correction::{Correction, is_far_off};
use qjoin_core::JoinKind;
use qjoin_core::sample::Range;

/// A most common value with fewer rows may be an accident of ANALYZE's sample.
const COMMON_ROWS: f64 = 100.0;
/// The heap pages that are read for each key, to see how many of its entries are dead.
const PAGES_PER_KEY: usize = 1;

/// An equality between a column of a table with few rows, and a column of a neighbour.
pub struct Probe {
    pub own_column: i16,
    pub neighbour: Source,
    /// How many times its estimate the join could be.
    pub skew: f64,
    column: Expr,
    equality: Equality,
    /// The forms in which the planner has the equality.
    clauses: Vec<Clause>,
    class: Option<Class>,
}

/// The probes that the keys of `rel` allow, into the other `rels`.
pub fn find(rel: Rel, rels: &[Rel]) -> Vec<Probe> {
    let mut probes = Vec::new();
    for &neighbour in rels {
        if neighbour == rel || !neighbour.is_base() || !rel.may_be_joined_to(neighbour) {
            continue;
        }
        let pair = rel.relids().union(neighbour.relids());
        let mut clauses: Vec<_> = neighbour.implied_equalities(rel.relids()).collect();
        let loose =
            rel.joininfo().filter(|clause| !clause.is_pushed_down() && clause.is_join_equality());
        clauses.extend(loose.filter(|clause| clause.left().union(clause.right()) == pair));
        // Several equalities are no better known from one of them.
        if let [clause] = clauses[..] {
            probes.extend(Probe::new(rel, neighbour, clause));
        }
    }
    probes
}

impl Probe {
    fn new(rel: Rel, neighbour: Rel, clause: Clause) -> Option<Self> {
        let (root, [own, column]) = (rel.root(), clause.operands_from(rel)?);
        let own_column = own.as_var().map(|var| var.number()).filter(|&number| number > 0)?;

        let mut statistics = Statistics::new(root, column);
        let top = statistics.top_frequency();
        let source = (top > 0.0).then(|| Source::new(neighbour))??;
        (top * source.tuples() >= COMMON_ROWS).then_some(())?;
        let skew = top * statistics.distinct().max(Statistics::new(root, own).distinct());

        let mut clauses = vec![clause];
        if clause.is_pushed_down() {
            clauses.extend(rel.implied_equalities(neighbour.relids()));
        }
        let class = clause.left_class().map(Class::current).filter(|_| clause.is_pushed_down());
        let equality = Equality::new(clause, neighbour)?;
        Some(Self { own_column, neighbour: source, skew, column, equality, clauses, class })
    }

    /// The neighbour's rows that match the keys, before its own filters.
    pub fn matches(&self, keys: &[Key], allowance: &mut usize) -> Option<(f64, &'static str)> {
        let neighbour = &self.neighbour;
        neighbour.may_read(&[self.column.as_var()?.number()]).then_some(())?;
        let mut statistics = Statistics::new(neighbour.rel().root(), self.column);
        let frequencies = statistics.frequencies(self.equality, keys);
        let common = frequencies.iter().filter_map(|own| own.1).sum::<f64>() * neighbour.tuples();
        let others: Vec<_> =
            frequencies.iter().filter(|own| own.1.is_none()).map(|own| own.0).collect();
        let average = statistics.other_frequency() * neighbour.tuples();

        let pages = others.first().and_then(|first| neighbour.pages_to_search(first));
        let count = pages.map_or(0, |pages| *allowance / (pages + PAGES_PER_KEY)).min(others.len());
        let chosen = (0..count).map(|step| others[step * others.len() / count]);
        let probe = |reader: &mut Reader| {
            let found = chosen.map_while(|bound| reader.search(&[bound], PAGES_PER_KEY));
            let found: Vec<_> = found.collect();
            let read: usize = found.iter().map(|found| found.entries_read).sum();
            let live = reader.tally.visible as f64 / read.max(1) as f64;
            let rows = |found: &Found| match found.is_complete {
                true => live * found.entries as f64,
                false => average.max(live * found.entries as f64),
            };
            Some(found.iter().map(rows).collect::<Vec<_>>())
        };
        let probed = (count > 0).then(|| neighbour.read(&[], &[], allowance, probe)).flatten();
        let probed = probed.unwrap_or_default();
        let each = Range::of_mean(&probed, average).nearest_to(average);
        let rows =
            common + probed.iter().sum::<f64>() + each * (others.len() - probed.len()) as f64;
        let source = if probed.is_empty() { "common values" } else { "index probe" };
        Some((rows, source))
    }

    /// Corrects the join if `matches` for `keys` rows show it to be far off. Lookups into the
    /// neighbour must then be planned with the counts that are added to `distinct`.
    pub fn apply(
        &self,
        rel: Rel,
        keys: usize,
        (matches, source): (f64, &'static str),
        distinct: &mut Distinct,
    ) -> Option<Correction> {
        let (root, neighbour, tuples) = (rel.root(), self.neighbour.rel(), self.neighbour.tuples());
        let sides = [rel.relids(), neighbour.relids()];
        let estimated = root.selectivity(&self.clauses[..1], sides);
        let per_key = matches.max(1.0) / keys as f64;
        let selectivity = per_key / tuples;
        if !is_far_off(estimated * tuples * keys as f64, matches) {
            return None;
        }

        let is_on_right = |join: SpecialJoin| sides.iter().any(|side| side.overlaps(join.right()));
        let is_anti =
            root.special_joins().any(|join| join.kind() == JoinKind::Anti && is_on_right(join));
        for clause in &self.clauses {
            clause.correct_equality(selectivity);
            if !clause.is_pushed_down() && !is_anti {
                clause.set_outer_selectivity(selectivity);
            }
        }
        root.forget_foreign_keys(sides[0].union(sides[1]));
        if let Some(class) = self.class {
            // Else an order could join the neighbour to a third member first, and escape the correction.
            class.prefer(neighbour);
            class.prefer(rel);
        }
        for &leaf in self.neighbour.leaves() {
            let column = neighbour.same_column(self.column.as_var()?.number(), leaf);
            distinct.push(((leaf, column), 1.0 / selectivity));
        }

        let pairs = rel.rows() * neighbour.rows();
        Some(Correction::new(&[rel, neighbour], pairs * estimated, pairs * selectivity, source))
    }
}
